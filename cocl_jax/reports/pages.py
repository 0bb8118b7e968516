"""Fills in a page's template, with images as addresses. Whatever is given stays text."""

import base64
import io
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from cocl_jax.data import decoding, image_io, image_set


def render(template: str, **content: Any) -> bytes:
    loader = jinja2.PackageLoader("cocl_jax.reports", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    page = environment.get_template(f"{template}.html.j2").render(**content)
    return page.encode(errors="backslashreplace")


def encoded(image: Image.Image, kind: str, **options: int) -> str:
    image.save(buffer := io.BytesIO(), kind, **options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def address(ref: image_set.ImageRef, side: int, pixel_rules: image_io.PixelRules) -> str | None:
    """Of the whole image, no larger than `side`. None if it cannot be read."""

    def shrink(raw: image_io.Raw) -> Image.Image:
        own = pixel_rules._replace(span=image_io.extremes(raw, pixel_rules))  # by its own range
        image = Image.fromarray(np.asarray(image_io.shown(raw, own, side=side)))  # without metadata
        image.thumbnail((side, side))
        return image

    if isinstance(image := decoding.attempt(ref, shrink), str):
        return None
    return encoded(image, "JPEG", quality=90 if max(image.size) < 100 else 75)
