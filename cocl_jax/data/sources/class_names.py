"""`data.class_names`: a file that gives numbered classes their names."""

import json
from collections.abc import Collection

from cocl_jax.data.image_set import is_integer
from cocl_jax.data.sources import tables
from cocl_jax.errors import UserError, some


def _by_position(names: list[str], labels: Collection[str]) -> dict[str, str]:
    numbers = {int(label) for label in labels if is_integer(label)}
    if 0 not in numbers and len(names) not in numbers:
        raise UserError("the labels could count its names from 0 or from 1. Write `number name`.")
    return {str(n): name for n, name in enumerate(names, start=0 if 0 in numbers else 1)}


def _by_column(rows: list[list[str]], labels: Collection[str]) -> dict[str, str] | None:
    """The column that holds the labels and least else, with the nearest that can name them."""
    found = []
    for ids in range(min(16, max(map(len, rows), default=0))):
        body = [row for row in rows if len(row) > ids and row[ids] in labels]
        if {row[ids] for row in body} == set(labels):
            spare = len({row[ids] for row in rows if len(row) > ids}) - len(labels)
            for column in range(min(16, *map(len, body))):
                pairs = {(row[ids], row[column]) for row in body}
                is_text = all(x and not is_integer(x) and x != label for label, x in pairs)
                if is_text and len(pairs) == len(labels):
                    found.append(((spare, abs(column - ids), column), dict(pairs)))
    return min(found, key=lambda x: x[0])[1] if found else None


def _parse(text: str, labels: Collection[str]) -> dict[str, str]:
    if text.lstrip().startswith(("{", "[")):
        try:
            loaded = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise UserError("it is not valid JSON. Correct it.") from error
        if isinstance(loaded, list):
            return _by_position([*map(str, loaded)], labels)
        rows = [[key, str(value)] for key, value in loaded.items()]
        return _by_column(rows, labels) or dict(map(tuple, rows))  # type: ignore[arg-type]
    lines = [line.strip() for line in text.strip().split("\n")]
    cells = tables.cells_of(text, lambda rows: len({x for row in rows for x in row} & {*labels}))
    for rows in (cells, [line.split(maxsplit=1) for line in lines]):
        if named := _by_column(rows, labels):
            return named
    words = [line.replace(",", " ").split() for line in lines]
    if any(x and x[0] in labels for x in words):
        return {}  # it has numbers of its own, but not all of ours
    return _by_position(lines, labels)


def parse(file: str, content: bytes, labels: Collection[str]) -> dict[str, str]:
    """A name for each label: from lines of names, lines of `label name`, a table, or JSON."""
    try:
        names = _parse(tables.decode(content), labels)
    except UserError as error:
        raise UserError(f"Cannot use {file}: {error}") from error
    if missing := [label for label in labels if not names.get(label)]:
        raise UserError(f"{file} does not name every class of {some(missing)}. Add those it lacks.")
    return names
