"""What users are told: the one exception that is shown without a traceback, and the one log."""

import difflib
import importlib.util
import logging
from collections.abc import Iterable

log = logging.getLogger("cocl_jax")


class UserError(ValueError):
    """Bad input. The message names the cause and the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or all of them when none is near."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"Choose from {', '.join(choices)}."


def require_choice(key: str, value: str, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        raise UserError(f"{key} cannot be {value!r}. {suggest(value, choices)}")


def require_extra(module: str, extra: str, purpose: str) -> None:
    try:
        is_installed = importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:  # of the package above it
        is_installed = False
    if not is_installed:
        raise UserError(
            f"{purpose} needs the `{extra}` extra. In the project's folder, run: "
            f'pip install ".[{extra}]"'
        )


def some(names: Iterable[str], limit: int = 3) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more
