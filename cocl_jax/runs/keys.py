"""The config's keys as a whole: their defaults, their uses, and which values go together."""

import math
import re
from collections.abc import Mapping
from typing import Any

from cocl_jax import detectors
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones import joined
from cocl_jax.errors import UserError, require_choice
from cocl_jax.runs.settings import KEYS
from cocl_jax.support.keys import Use

_LARGEST_INTEGER = 2**31 - 1
DEFAULTS = {name: x.default for name, x in KEYS.items()}
MACHINE_KEYS = {name for name, x in KEYS.items() if Use.MACHINE in x.use}
PATH_KEYS = {name for name, x in KEYS.items() if Use.PATH in x.use}
FREE_ON_RESUME = MACHINE_KEYS | PATH_KEYS | {name for name, x in KEYS.items() if Use.FREE in x.use}


def is_for_training(name: str) -> bool:
    return name.startswith("method.") or (name in KEYS and Use.TRAINING in KEYS[name].use)


def _require_within(name: str, value: float, low: float, high: float) -> None:
    if isinstance(value, int) and value > low:
        high = min(high, _LARGEST_INTEGER)
    if not low <= value <= high:
        allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise UserError(f"{name} is {value}, but must be {allowed}.")


def _validate_each(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if name in KEYS and KEYS[name].choices:
            require_choice(name, value, KEYS[name].choices)
        elif name in KEYS and isinstance(value, int | float):
            _require_within(name, value, *KEYS[name].within)
        elif name.endswith("_weight") and isinstance(value, int | float):  # of a method's term
            _require_within(name, value, 0, math.inf)
    for name in ("eval.acceptance", "eval.coverage"):
        if values[name] in (0, 1):
            raise UserError(f"{name} is {values[name]}, but must be more than 0 and less than 1.")
    detectors.get(values["eval.score"])
    try:
        re.compile(values["data.groups"])
    except re.error as error:
        raise UserError(f"data.groups is not a regular expression ({error}).") from error


def validate(values: Mapping[str, Any]) -> None:
    _validate_each(values)
    stages = backbones.find(values["model.name"], values["model.architecture"]).stages
    _require_within("model.frozen_stages", values["model.frozen_stages"], 0, len(stages))
    if values["model.frozen_stages"] and not values["model.pretrained"]:
        raise UserError("Frozen stages need model.pretrained. Set it, or model.frozen_stages=0.")
    offered, chosen = {x.name for x in joined.members(values["model.name"])}, values["model.chosen"]
    parts = {x.name for x in joined.members(chosen)} or {chosen}
    if chosen not in ("", "auto") and not parts <= offered:
        raise UserError(f"model.chosen cannot be {chosen}. Give auto, or a part of model.name.")
    if not values["train.epochs"]:
        if values["eval.head"] == "network" or not values["model.pretrained"]:
            raise UserError(
                "train.epochs is 0, but must be at least 1, unless the backbone is pretrained and "
                "eval.head is discriminant, as in --config=photos."
            )
    elif offered:
        raise UserError("Joined encoders cannot be trained. Name one, or set train.epochs=0.")
    elif values["data.unlabeled"]:
        raise UserError(
            "Only a model that trains no network can learn from data.unlabeled. Leave it out, or "
            "use --config=photos."
        )
