"""Every config key, with its default and the values that it accepts."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from cocl_jax import detectors
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones import joined
from cocl_jax.errors import UserError, require_choice

# docs/configuration.md explains each key. None stands for an optional number.
DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "parallel": "jit",
    "data.dir": "data",
    "data.train": "",
    "data.test": "",
    "data.calibration": "",
    "data.outliers": "",
    "data.unlabeled": "",
    "data.ood": "",
    "data.validation": "",
    "data.validation_ood": "",
    "data.reader": 2,
    "data.keep": "",
    "data.splits": "auto",
    "data.class_level": 0,
    "data.path_column": "",
    "data.label_column": "",
    "data.class_names": "",
    "data.corrections": "",
    "data.groups": "",
    "data.find_groups": True,
    "data.imbalance": None,
    "data.balance": 0.0,
    "data.test_share": 0.15,
    "data.calibration_share": 0.0,
    "data.max_outliers": 0,
    "data.max_unreadable": 0.1,
    "data.image_size": 32,
    "data.resize": "squash",
    "data.transparency": "auto",
    "data.pixel_range": "auto",
    "data.bands": "auto",
    "data.color_profiles": True,
    "data.augment": "auto",
    "data.flip": "horizontal",
    "data.crop": "pad",
    "data.color_jitter": True,
    "data.hide_source": False,
    "data.device_megabytes": 2048,
    "data.threads": 0,
    "data.download": True,
    "model.name": "resnet18",
    "model.chosen": "",
    "model.architecture": "",
    "model.width": 64,
    "model.stem": "cifar",
    "model.pretrained": "",
    "model.frozen_stages": 0,
    "model.middle_tokens": False,
    "model.classifier": "linear",
    "model.dtype": "auto",
    "model.cpu_convolution": True,
    "method.name": "cocl",
    "train.epochs": 100,
    "train.steps": 0,
    "train.min_steps": 0,
    "train.equal_passes": False,
    "train.batch_size": 128,
    "train.outlier_batch_size": 256,
    "train.optimizer": "adam",
    "train.learning_rate": 1e-3,
    "train.weight_decay": 5e-4,
    "train.warmup_share": 0.0,
    "train.decay_every": "epoch",
    "train.log_every": 50,
    "train.validate_every": 1000,
    "train.checkpoint_seconds": 120.0,
    "eval.head": "network",
    "eval.score": "method",
    "eval.acceptance": 0.95,
    "eval.coverage": 0.95,
    "eval.rebalance": False,
    "eval.paper_ood": "",
}

_CHOICES: dict[str, Iterable[str]] = {
    "parallel": ("jit", "pmap"),
    "data.splits": ("auto", "ignore"),
    "data.transparency": ("auto", "ignore"),
    "data.flip": ("horizontal", "none", "both", "turns"),
    "data.resize": ("squash", "center_crop"),
    "data.augment": ("auto", "always", "if_streamed"),
    "data.crop": ("pad", "resized", "none"),
    "model.stem": ("cifar", "imagenet"),
    "model.dtype": ("auto", "float32", "bfloat16"),
    "train.optimizer": ("adam", "adamw", "sgd", "muon"),
    "model.classifier": ("linear", "cosine"),
    "eval.head": ("network", "discriminant"),
    "train.decay_every": ("epoch", "step"),
}

# Any other number outside `method` must be at least 0.
_RANGES = {
    "seed": (0, 2**31 - 1),
    "data.reader": (1, 2),
    "data.imbalance": (1, math.inf),
    "data.class_level": (-1, 64),
    "data.balance": (0, 1),
    "data.test_share": (0, 0.5),
    "data.calibration_share": (0, 0.5),
    "data.max_unreadable": (0, 1),
    "data.image_size": (8, 2048),
    "model.width": (1, 1024),
    "train.batch_size": (1, math.inf),
    "train.outlier_batch_size": (1, math.inf),
    "train.warmup_share": (0, 0.9),
    "train.log_every": (1, math.inf),
    "eval.acceptance": (0, 1),
    "eval.coverage": (0, 1),
}

# These suit a run to its machine, and do not bear on its result.
MACHINE_KEYS = frozenset(
    {"parallel", "model.cpu_convolution"}
    | {"data.dir", "data.threads", "data.download"}
    | {"data.validation", "data.validation_ood"}
    | {"train.log_every", "train.validate_every", "train.checkpoint_seconds"}
)

# These say where data lies.
PATH_KEYS = frozenset(
    f"data.{key}"
    for key in (
        *("dir", "train", "test", "calibration", "outliers", "unlabeled", "ood"),
        *("validation", "validation_ood", "corrections", "class_names"),
    )
)

# These leave the trained weights alone, so they may change when a run resumes. The paths are
# among them because data is compared by its fingerprint, not by where it lies.
FREE_ON_RESUME = (
    MACHINE_KEYS
    | PATH_KEYS
    | {"model.pretrained", "data.max_unreadable", "train.steps"}
    | {key for key in DEFAULTS if key.startswith("eval.")}
)

_FOR_TRAINING = (
    *("train.", "method.", "parallel", "model.frozen_stages", "model.classifier"),
    *("data.validation", "data.balance", "data.device_megabytes", "data.augment"),
    *("data.flip", "data.crop", "data.color_jitter", "data.hide_source"),
)


def is_for_training(key: str) -> bool:
    """Whether it does nothing where `train.epochs` is 0."""
    return key.startswith(_FOR_TRAINING) and key != "train.epochs"


def pixel_range(text: str) -> tuple[float, float] | None:
    if text in ("auto", "full"):
        return None
    with contextlib.suppress(ValueError):
        low, high = map(float, text.split(","))
        if low < high and math.isfinite(high - low):
            return low, high
    raise UserError(f"data.pixel_range cannot be {text!r}. Give auto, full, or as in 0,4095.")


def bands(text: str) -> tuple[int, ...] | None:
    if text in ("auto", "ignore"):
        return () if text == "auto" else None
    if re.fullmatch(r"[1-9]\d{0,5}(,[1-9]\d{0,5}){0,2}", text := text.replace(" ", "")):
        return tuple(map(int, text.split(",")))
    raise UserError(f"data.bands cannot be {text!r}. Give auto, or up to three as in 4,1,2.")


def validate(values: Mapping[str, Any]) -> None:
    pixel_range(values["data.pixel_range"])
    bands(values["data.bands"])
    detectors.get(values["eval.score"])
    for key, choices in _CHOICES.items():
        require_choice(key, values[key], choices)
    ranges = _RANGES | {
        "model.frozen_stages": (
            0,
            len(backbones.find(values["model.name"], values["model.architecture"]).stages),
        )
    }
    for key, value in values.items():
        if isinstance(value, int | float) and (key in DEFAULTS or key.endswith("_weight")):
            low, high = ranges.get(key, (0, math.inf))
            high = min(high, 2**31 - 1) if isinstance(value, int) and value > low else high
            if not low <= value <= high:
                allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
                raise UserError(f"{key} is {value}, but must be {allowed}.")
    for key in ("eval.acceptance", "eval.coverage"):
        if values[key] in (0, 1):
            raise UserError(f"{key} is {values[key]}, but must be more than 0 and less than 1.")
    if values["model.frozen_stages"] and not values["model.pretrained"]:
        raise UserError("Frozen stages need model.pretrained. Set it, or model.frozen_stages=0.")
    is_trained, fits_head = values["train.epochs"] > 0, values["eval.head"] != "network"
    if not is_trained and not (fits_head and values["model.pretrained"]):
        raise UserError(
            "train.epochs is 0, but must be at least 1, unless the backbone is pretrained and "
            "eval.head is discriminant, as in --config=photos."
        )
    named = {x.name for x in joined.members(values["model.name"])}
    if (chosen := values["model.chosen"]) not in ("", "auto") and not (
        {x.name for x in joined.members(chosen)} or {chosen}
    ) <= named:
        raise UserError(f"model.chosen cannot be {chosen}. Give auto, or a part of model.name.")
    if is_trained and joined.members(values["model.name"]):
        raise UserError("Joined encoders cannot be trained. Name one, or set train.epochs=0.")
    if values["data.unlabeled"] and is_trained:
        raise UserError(
            "Only a model that trains no network can learn from data.unlabeled. Leave it out, or "
            "use --config=photos."
        )
    try:
        re.compile(values["data.groups"])
    except re.error as error:
        raise UserError(
            f"data.groups is not a regular expression ({error}). Correct it."
        ) from error
