"""The names that people give to splits."""

import re
import unicodedata

_ROLES = dict.fromkeys(("train", "training", "trainset", "trn"), "train")
_ROLES |= dict.fromkeys(("val", "valid", "validation", "validate", "valset", "dev"), "calibration")
_ROLES |= dict.fromkeys(("test", "testing", "testset", "eval", "evaluation"), "test")


def role_of(name: str) -> str | None:
    """The part that a folder, a table or a cell of this name plays.

    >>> [role_of(x) for x in ("seg_train", "ValidationData", "test2017", "trainers")]
    ['train', 'calibration', 'test', None]
    """
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", unicodedata.normalize("NFKC", name))
    found = {_ROLES.get(word.lower()) for word in words} - {None}
    return found.pop() if len(found) == 1 else None


def is_plain(name: str) -> bool:
    return name.lower() in _ROLES
