"""A checked config as small typed parts, which functions take in place of the config."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from ml_collections import ConfigDict

from cocl_jax import methods
from cocl_jax.data.datasets import SetSettings
from cocl_jax.data.holding_out import Plan
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.pipeline.augment import Augmentation
from cocl_jax.data.pipeline.decoding import Decoder
from cocl_jax.data.sources.names import InMemorySets, Sources
from cocl_jax.data.sources.rows import ReadOptions
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones.base import ModelSettings
from cocl_jax.errors import UserError
from cocl_jax.runs.defaults import bands, pixel_range

_Part = TypeVar("_Part")


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """The keys of `config.train`."""

    epochs: int
    steps: int
    min_steps: int
    equal_passes: bool
    batch_size: int
    outlier_batch_size: int
    optimizer: str
    learning_rate: float
    weight_decay: float
    warmup_share: float
    decay_every: str
    log_every: int
    validate_every: int
    checkpoint_seconds: float


@dataclasses.dataclass(frozen=True)
class EvalSettings:
    """The keys of `config.eval`."""

    score: str
    acceptance: float
    coverage: float
    rebalance: bool
    paper_ood: str
    head: str

    @property
    def fits_head(self) -> bool:
        """Whether a head fitted on the features takes the place of the network's last layer."""
        return self.head != "network"


@dataclasses.dataclass(frozen=True)
class FeedSettings:
    """The keys of `config.data` that say how the training images reach the step."""

    augmentation: Augmentation
    augment: str
    balance: float
    device_megabytes: int


def _pick(kind: type[_Part], section: Mapping[str, Any], **others: Any) -> _Part:
    names = {field.name for field in dataclasses.fields(kind)} - others.keys()  # type: ignore[arg-type]
    return kind(**{name: section[name] for name in names}, **others)


@dataclasses.dataclass(frozen=True)
class Settings:
    config: ConfigDict = dataclasses.field(compare=False, repr=False)  # what they were cut from
    seed: int
    parallel: str
    sets: SetSettings
    decoder: Decoder
    feed: FeedSettings
    model: ModelSettings
    method_name: str
    method: methods.Method
    train: TrainSettings
    eval: EvalSettings

    @classmethod
    def of(cls, config: ConfigDict, in_memory: InMemorySets = None) -> "Settings":
        data = config.data
        sources = Sources(
            data.dir,
            data.image_size,
            data.download,
            in_memory=in_memory,
            reading=_pick(ReadOptions, data),
        )
        has_ground, span = data.transparency != "ignore", pixel_range(data.pixel_range)
        pixel_rules = PixelRules(has_ground, span, bands(data.bands), data.color_profiles)
        plan = _pick(
            Plan, data, seed=config.seed, trains=config.train.epochs > 0, pixel_rules=pixel_rules
        )
        name = config.model.name if config.model.chosen in ("", "auto") else config.model.chosen
        model = _pick(ModelSettings, config.model, name=name, image_size=data.image_size)
        return cls(
            config=config,
            seed=config.seed,
            parallel=config.parallel,
            sets=_pick(SetSettings, data, sources=sources, seed=config.seed, plan=plan),
            decoder=_pick(
                Decoder,
                data,
                size=data.image_size,
                rule=data.resize,
                interpolation=backbones.of(model).interpolation,
                pixel_rules=pixel_rules,
            ),
            feed=_pick(FeedSettings, data, augmentation=_pick(Augmentation, data)),
            model=model,
            method_name=config.method.name if plan.trains else config.eval.head,
            method=methods.build(config.method) if plan.trains else methods.Method(),
            train=_pick(TrainSettings, config.train),
            eval=_pick(EvalSettings, config.eval),
        )

    def trains_on_outliers(self) -> bool:
        """Refuses a method that needs some and has none."""
        stages = [stage for stage in self.method.stages() if stage.uses_outliers]
        if any(stage.needs_outliers for stage in stages) and not self.sets.has_outliers:
            raise UserError(
                f"The method {self.method_name} trains on outliers, but data.outliers is empty. "
                "Name some, or use --config=photos, which needs none."
            )
        return bool(stages) and self.sets.has_outliers
