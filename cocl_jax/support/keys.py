"""Declares a config key, as a field of the settings that use it."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple


class Use(enum.Flag):
    """What a key is for. With none of the first three, it is settled once a run has saved."""

    FREE = enum.auto()  # it leaves the trained weights alone
    MACHINE = enum.auto()  # it suits a run to its machine, and does not bear on the result
    PATH = enum.auto()  # it says where data lies, which a run knows by its content
    TRAINING = enum.auto()  # only the training of a network reads it


class Key(NamedTuple):
    default: Any  # it gives the type too, and None stands for an optional number
    use: Use = Use(0)
    choices: tuple[str, ...] = ()
    within: tuple[float, float] = (0, math.inf)
    name: str = ""  # if it is not the field's. One with a dot starts at the top of the config


def key(default: Any, *use: Any, **options: Any) -> Any:
    """A dataclass field. The options are those of `Key`."""
    return dataclasses.field(default=default, metadata={"key": Key(default, *use, **options)})
