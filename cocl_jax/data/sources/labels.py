"""From labels to classes: what is no class, and the names that a file gives to numbers."""

import ast
import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Collection

from cocl_jax.data.image_set import ImageSet, is_integer
from cocl_jax.data.sources import columns, tables
from cocl_jax.data.sources.rows import ReadOptions
from cocl_jax.errors import UserError, some

# As pandas, R, databases and spreadsheets write them. A lower-case `none` is often a real class.
_MISSING = re.compile(
    r"(?i:n/?a|<na>|-?nan|null|undefined|#n/a|#(ref|value|name|num|null|div/0)[!?])"
    r"|None|NaT|\\N|\?+|-+|-1\.0*|\[\]"
)
_UNLABELLED = re.compile(
    r"(un|not)(label+ed|sorted|classified|categori[sz]ed|annotated)(images|photos|data)?"
    r"|nolabels?|to(label|sort|belabel+ed)"
)
_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?")
_FEWEST_TO_JUDGE = 10


def is_missing(label: str) -> bool:
    return bool(_MISSING.fullmatch(label) or _UNLABELLED.fullmatch(columns.plain(label)))


def _parts(label: str, others: Collection[str]) -> list[str]:
    """The labels that a cell holds: a list, or names that are also classes on their own."""
    if re.fullmatch(r"\[.{0,4096}\]", label):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return [str(x) for x in ast.literal_eval(label)]
    for separator, enough in ((r"\s*[;|]\s*", any), (r"\s*[,+&]\s*", all), (r"\s+", all)):
        parts = re.split(separator, label)
        if len(parts) > 1 and all(parts) and enough(x in others for x in parts):
            return parts
    return [label]


def _of_cell(label: str, others: Collection[str], images: ImageSet) -> str:
    if len(parts := _parts(label, others)) > 1:
        image = images.refs[images.classes().index(label)].name
        raise UserError(
            f"{image} has several labels, {label[:80]}. Keep one for each image or box. If that "
            "is the name of one class, give it as data.keep."
        )
    # A column of whole numbers with a gap is saved as 3.0.
    return re.sub(r"^(\d+)\.0*$", r"\1", parts[0]) if parts else ""


def _undisputed(images: ImageSet) -> ImageSet:
    classes: dict[str, set[str | None]] = defaultdict(set)
    for ref, name in zip(images.refs, images.classes(), strict=True):
        classes[ref.name] |= {name} - {None}
    if not (disputed := {path: None for path, names in classes.items() if len(names) > 1}):
        return images
    pairs = zip(images.refs, images.classes(), strict=True)
    return images.relabelled([None if ref.name in disputed else x for ref, x in pairs]).noting(
        f"{len(disputed)} images have several rows with different labels, so they have no class: "
        f"{some(disputed)}. Keep one row for each, or give each row a box."
    )


def cleaned(images: ImageSet, reading: ReadOptions, are_cells: bool) -> ImageSet:
    """`are_cells` unless the labels are the names of folders."""
    names, missing = {name: name for name in images.class_names}, []
    for label in (x for x in images.class_names if not reading.keeps(x)):
        name = _of_cell(label, names, images) if are_cells and not is_missing(label) else label
        if not name or is_missing(name):
            missing.append(label)
        names[label] = "" if label in missing[-1:] else name
    if any(label != name for label, name in names.items()):
        images = images.relabelled([names[x] or None if x else None for x in images.classes()])
    if missing:
        note = f"{some(missing, 6)}: taken to mean no label. To keep one, name it in data.keep."
        images = images.noting(note)
    return _undisputed(images) if are_cells else images


def require_classes(images: ImageSet, source: str) -> None:
    """Refuses training labels that are numbers which hardly ever repeat."""
    names, count = images.class_names, len(images)
    if count < _FEWEST_TO_JUDGE or not all(map(_NUMBER.fullmatch, names)):
        return
    if len(names) > (count - 1 if all(map(str.isdecimal, names)) else count // 2):
        raise UserError(
            f"The labels of {source}, such as {some(names)}, look like measurements or ids and not "
            "like classes. Name the column of classes as data.label_column."
        )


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


def _names_in(text: str, labels: Collection[str]) -> dict[str, str]:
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


def read_names(file: str, content: bytes, labels: Collection[str]) -> dict[str, str]:
    """A name for each label: from lines of names, lines of `label name`, a table, or JSON."""
    try:
        text = tables.decode(content)
        ends = (rf'{re.escape(x)}("\s*[,\]}}]|"?[ \t]*$)' for x in labels)  # where names stand
        if not any(map(is_integer, labels)) and all(re.search(x, text, re.M) for x in ends):
            return {label: label for label in labels}
        names = _names_in(text, labels)
    except UserError as error:
        raise UserError(f"Cannot use {file}: {error}") from error
    if missing := [label for label in labels if not names.get(label)]:
        raise UserError(f"{file} does not name every class of {some(missing)}. Add those it lacks.")
    return names
