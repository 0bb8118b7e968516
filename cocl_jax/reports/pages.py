"""Fills in a page's template. Whatever is given stays text."""

from typing import Any

import jinja2


def render(template: str, **content: Any) -> bytes:
    loader = jinja2.PackageLoader("cocl_jax.reports", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    page = environment.get_template(f"{template}.html.j2").render(**content)
    return page.encode(errors="backslashreplace")
