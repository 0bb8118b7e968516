"""Keeps what is no class from becoming one: missing labels, several in one cell, measurements."""

import ast
import contextlib
import re
from collections import defaultdict
from collections.abc import Collection

from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.sources.columns import plain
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
    return bool(_MISSING.fullmatch(label) or _UNLABELLED.fullmatch(plain(label)))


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
