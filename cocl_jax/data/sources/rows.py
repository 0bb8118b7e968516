"""What every reader of tables and annotations gives: a row for each example."""

import dataclasses
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from cocl_jax.data.boxes import Box
from cocl_jax.data.image_io import SUFFIXES
from cocl_jax.data.image_set import class_name
from cocl_jax.errors import UserError
from cocl_jax.support.keys import Use, key

_ROLES = dict.fromkeys(("train", "training", "trainset", "trn"), "train")
_ROLES |= dict.fromkeys(("val", "valid", "validation", "validate", "valset", "dev"), "calibration")
_ROLES |= dict.fromkeys(("test", "testing", "testset", "eval", "evaluation"), "test")
ANGLES = ("rotation", "angle", "theta", "direction")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The keys of `config.data` that decide between the readings of a source."""

    splits: str = key("auto", choices=("auto", "ignore"))
    class_level: int = key(0, within=(-1, 64))
    path_column: str = key("")
    label_column: str = key("")
    class_names: str = key("", Use.PATH)
    keep: str = key("")

    def keeps(self, word: str) -> bool:
        """Whether a label, or `masks`, is to be taken as it stands."""
        return word == self.keep or word in map(str.strip, self.keep.split(","))


class Row(NamedTuple):
    path: str
    label: str | None = None
    is_known: bool = False
    group: str | None = None
    role: str | None = None  # "" for a split of another name
    box: Box | None = None
    may_be_comment: bool = False  # it starts with #, so it counts only if its file exists


class Parsed(NamedTuple):
    rows: list[Row]
    description: str
    notes: tuple[str, ...] = ()
    # How plainly the file is one of labels: by a guess, by a column's name, or by its format.
    certainty: Literal["guess", "name", "format"] = "guess"
    otherwise: "Parsed | None" = None  # the reading to take if none of the files exists


def row_of(path: str, label: str | None, is_known: bool = False) -> Row:
    return Row(path.replace("\\", "/"), class_name(label), is_known)


def names_image(cell: str) -> bool:
    return cell.lower().endswith(SUFFIXES)


def role_of(name: str) -> str | None:
    """The part that a folder, a table or a cell of this name plays."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", unicodedata.normalize("NFKC", name))
    found = {_ROLES.get(word.lower()) for word in words} - {None}
    return found.pop() if len(found) == 1 else None


def is_plain(name: str) -> bool:
    return name.lower() in _ROLES


def require_upright(fields: Mapping[str, Any]) -> None:
    """Of a box. Each tool has its own word for the angle."""
    if any(float(fields.get(name) or 0) % 360 for name in ANGLES):
        raise UserError("it has a rotated box, which cannot be cut out. Draw it upright.")
