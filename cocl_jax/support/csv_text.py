"""Writes CSV in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula; an apostrophe stops that."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value


def line(cells: Iterable[object]) -> str:
    """One row, with its line end."""
    buffer = io.StringIO()
    csv.writer(buffer).writerow(map(_cell, cells))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def encode(rows: Iterable[Iterable[object]]) -> bytes:
    # A file's name need not be valid Unicode.
    return "".join(map(line, rows)).encode(errors="backslashreplace")
