"""What users are told: the one exception that is shown without a traceback, and the one log."""

import contextlib
import difflib
import importlib.util
import logging
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

log = logging.getLogger("cocl_jax")


class UserError(ValueError):
    """Bad input. The message names the cause and the remedy."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or all of them when none is near."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word, choices, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"Choose from {', '.join(choices)}."


def require_choice(key: str, value: str, known: Collection[str]) -> None:
    if value not in known:
        raise UserError(f"{key} cannot be {value!r}. {suggest(value, known)}")


def require_extra(module: str, extra: str, purpose: str) -> None:
    with contextlib.suppress(ModuleNotFoundError):  # of the package above it
        if importlib.util.find_spec(module):
            return
    remedy = f'In the project\'s folder, run: pip install ".[{extra}]"'
    raise UserError(f"{purpose} needs the `{extra}` extra. {remedy}")


def some(names: Iterable[str], limit: int = 3) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + more


def unique(pairs: Iterable[tuple[Any, Any]], what: str = "key") -> dict[Any, Any]:
    if len(found := dict(listed := [*pairs])) < len(listed):
        twice = (str(x) for x, count in Counter(x for x, _ in listed).items() if count > 1)
        raise UserError(f"it has the {what} {some(twice)} twice. Give each its own.")
    return found
