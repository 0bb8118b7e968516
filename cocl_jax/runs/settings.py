"""The config's keys, and a checked config as small typed parts that functions take."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from cocl_jax import detectors, methods, priors
from cocl_jax.data.decoding import Decoder, PixelSettings
from cocl_jax.data.manifest import SetSettings
from cocl_jax.data.pipeline.augment import Augmentation
from cocl_jax.data.sources.names import InMemorySets, Sources
from cocl_jax.data.sources.rows import ReadOptions
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones import joined
from cocl_jax.encoders.backbones.base import ModelSettings
from cocl_jax.errors import UserError, require_choice
from cocl_jax.support import python_files
from cocl_jax.support.keys import Key, Use, key

_Part = TypeVar("_Part")
_POSITIVE = (1, math.inf)


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    epochs: int = key(100)
    steps: int = key(0, Use.TRAINING | Use.FREE)
    min_steps: int = key(0, Use.TRAINING)
    equal_passes: bool = key(False, Use.TRAINING)
    batch_size: int = key(128, Use.TRAINING, within=_POSITIVE)
    outlier_batch_size: int = key(256, Use.TRAINING, within=_POSITIVE)
    optimizer: str = key("adam", Use.TRAINING, choices=("adam", "adamw", "sgd", "muon"))
    schedule: str = key("cosine", Use.TRAINING, choices=("cosine",))
    transform: str = key("none", Use.TRAINING, choices=("none",))
    learning_rate: float = key(1e-3, Use.TRAINING)
    weight_decay: float = key(5e-4, Use.TRAINING)
    warmup_share: float = key(0.0, Use.TRAINING, within=(0, 0.9))
    decay_every: str = key("epoch", Use.TRAINING, choices=("epoch", "step"))
    log_every: int = key(50, Use.TRAINING | Use.MACHINE, within=_POSITIVE)
    validate_every: int = key(1000, Use.TRAINING | Use.MACHINE)
    checkpoint_seconds: float = key(120.0, Use.TRAINING | Use.MACHINE)
    keep_every: int = key(0, Use.TRAINING)  # settled, or a resumed run could delete what it kept


@dataclasses.dataclass(frozen=True)
class EvalSettings:
    head: str = key("network", Use.FREE, choices=("network", "discriminant"))
    score: str = key("method", Use.FREE)
    acceptance: float = key(0.95, Use.FREE, within=(0, 1))
    coverage: float = key(0.95, Use.FREE, within=(0, 1))
    rebalance: bool = key(False, Use.FREE)


@dataclasses.dataclass(frozen=True)
class FeedSettings:
    """How the training images reach the step."""

    augmentation: Augmentation
    augment: str = key("auto", Use.TRAINING, choices=("auto", "always"))
    balance: float = key(0.0, Use.TRAINING, within=(0, 1))
    device_megabytes: int = key(2048, Use.TRAINING)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Those of a model on a pretrained encoder. A trained network has `TrainingSettings`."""

    config: ConfigDict = dataclasses.field(compare=False, repr=False)  # what they were cut from
    sets: SetSettings
    decoder: Decoder
    model: ModelSettings
    eval: EvalSettings
    method: methods.Method = dataclasses.field(default_factory=methods.Method)
    method_name: str = "discriminant"

    @staticmethod
    def of(config: ConfigDict, in_memory: InMemorySets = None) -> "Settings":
        """The one place that chooses between the two kinds of model."""
        values = flatten_dict(config.to_dict(), sep=".")
        model = _pick(ModelSettings, values, image_size=config.data.image_size)
        if model.chosen not in ("", "auto"):
            model = dataclasses.replace(model, name=model.chosen)
        pixels = _pick(PixelSettings, values)
        resampling = pixels.interpolation or backbones.of(model).interpolation
        decoder = _pick(Decoder, values, interpolation=resampling, pixel_rules=pixels.rules)
        reading = _pick(ReadOptions, values)
        others = {"image_size": decoder.size, "in_memory": in_memory, "reading": reading}
        sources = _pick(Sources, values, **others)
        sets = _pick(SetSettings, values, sources=sources, decoder=decoder)
        parts: Any = {"decoder": decoder, "model": model, "eval": _pick(EvalSettings, values)}
        if not config.train.epochs:
            return Settings(config=config, sets=sets, **parts)
        method = methods.build(config.method)
        if isinstance(method, methods.PATT):  # which rewrites the weights of a linear last layer
            parts["model"] = dataclasses.replace(model, classifier="linear")
        uses_outliers = any(stage.uses_outliers for stage in method.stages()) or method.fits
        uses_outliers |= config.eval.head == "discriminant"
        parts["sets"] = dataclasses.replace(sets, must_hold_out=True, uses_outliers=uses_outliers)
        parts["feed"] = _pick(FeedSettings, values, augmentation=_pick(Augmentation, values))
        parts["train"] = _pick(TrainSettings, values)
        return _pick(TrainingSettings, values, config=config, method=method, **parts)

    def changed(self, values: Mapping[str, Any]) -> "Settings":
        """With other values, by dotted key. They are not checked."""
        config = ConfigDict(self.config.to_dict(), type_safe=False)
        config.update_from_flattened_dict(values)
        return Settings.of(config.lock(), self.sets.sources.in_memory)

    def drawn_counts(self, class_counts: np.ndarray) -> np.ndarray:
        """The classes' sizes in an epoch, repeats included."""
        return priors.drawn_counts(class_counts, self.config.data.balance)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingSettings(Settings):
    train: TrainSettings
    feed: FeedSettings
    method_name: str = key("cocl", Use.TRAINING, name="method.name")
    parallel: str = key("jit", Use.TRAINING | Use.MACHINE, choices=("jit", "pmap"))

    def trains_on_outliers(self) -> bool:
        """Refuses a method that needs some and has none."""
        stages = [stage for stage in self.method.stages() if stage.uses_outliers]
        if any(stage.needs_outliers for stage in stages) and not self.sets.has_outliers:
            raise UserError(
                f"The method {self.method_name} trains on outliers, but data.outliers is empty. "
                "Name some, or use --config=photos, which needs none."
            )
        return bool(stages) and self.sets.has_outliers


# The classes whose fields are config keys, and the section of the config that those lie in.
_DATA = SetSettings, Sources, ReadOptions, Decoder, PixelSettings, Augmentation, FeedSettings
_SECTIONS: dict[type, str] = dict.fromkeys(_DATA, "data.")
_SECTIONS |= {ModelSettings: "model.", TrainSettings: "train.", EvalSettings: "eval."}
_SECTIONS[TrainingSettings] = ""


def _keys_of(kind: type) -> dict[str, Key]:
    """By field, each with its whole dotted name."""
    found = {}
    for field in dataclasses.fields(kind):
        if declared := field.metadata.get("key"):
            name = declared.name or field.name
            whole = name.lstrip(".") if "." in name else _SECTIONS[kind] + name
            found[field.name] = declared._replace(name=whole)
    return found


def _pick(kind: type[_Part], values: Mapping[str, Any], **others: Any) -> _Part:
    return kind(**{field: values[x.name] for field, x in _keys_of(kind).items()}, **others)


KEYS = {x.name: x for kind in _SECTIONS for x in _keys_of(kind).values()}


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


def validate(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if name in python_files.FUNCTION_KEYS:
            python_files.require_name(name, value, KEYS[name].choices)
        elif name in KEYS and KEYS[name].choices:
            require_choice(name, value, KEYS[name].choices)
        elif name in KEYS and isinstance(value, int | float):
            _require_within(name, value, *KEYS[name].within)
        elif name.endswith("_weight") and isinstance(value, int | float):  # of a method's term
            _require_within(name, value, 0, math.inf)
    for name in ("eval.acceptance", "eval.coverage"):
        if values[name] in (0, 1):
            raise UserError(f"{name} is {values[name]}, but must be more than 0 and less than 1.")
    detectors.get(values["eval.score"])
    backbone = backbones.find(values["model.name"], values["model.architecture"])
    for name in ("model.adapter_rank", "model.input_size"):
        if values[name] and not (backbone.is_transformer and values["model.pretrained"]):
            raise UserError(f"{name} needs one pretrained transformer. Name one, or set it to 0.")
    _require_within("model.frozen_stages", values["model.frozen_stages"], 0, len(backbone.stages))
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
