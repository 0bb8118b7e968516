"""How long each stage of a method lasts, and its optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cocl_jax.methods.base import Method, Stage
from cocl_jax.runs.settings import TrainSettings
from cocl_jax.support import python_files

_MOMENTUM = 0.9
_name = functools.partial(jax.tree_util.keystr, simple=True, separator="/")  # of a parameter's path


@dataclasses.dataclass(frozen=True)
class Phase:
    """A stage, placed in a run."""

    stage: Stage
    start: int
    stop: int
    steps_per_epoch: int
    settings: TrainSettings  # with the stage's changes

    @property
    def batch_size(self) -> int:
        return self.settings.batch_size

    @property
    def outlier_batch_size(self) -> int:
        return self.settings.outlier_batch_size if self.stage.uses_outliers else 0

    @property
    def images_per_step(self) -> int:
        return self.stage.views * self.batch_size + self.outlier_batch_size


def plan(
    method: Method, train: TrainSettings, train_size: int, has_outliers: bool = True
) -> list[Phase]:
    """The cap `train.steps` is not applied, so that a capped run can go on later."""
    steps_per_epoch = max(1, train_size // train.batch_size)
    steps = max(train.epochs * steps_per_epoch, train.min_steps)
    phases: list[Phase] = []
    for stage in method.stages():
        stage = dataclasses.replace(stage, uses_outliers=stage.uses_outliers and has_outliers)
        start = phases[-1].stop if phases else 0
        changes = {key: x for key, x in stage.settings.items() if key in vars(train)}
        phase = Phase(stage, start, start, steps_per_epoch, dataclasses.replace(train, **changes))
        length = stage.share * steps
        if train.equal_passes:
            length *= (train.batch_size + train.outlier_batch_size) / phase.images_per_step
        phases.append(dataclasses.replace(phase, stop=start + max(1, round(length))))
    return phases


def schedule(phase: Phase) -> optax.Schedule:
    """Cosine decay to 0 over the phase, in steps counted from its start."""
    length, settings = phase.stop - phase.start, phase.settings
    if own := python_files.split(settings.schedule):
        return python_files.function_of(*own)(settings.learning_rate, length)
    cosine = optax.cosine_decay_schedule(settings.learning_rate, length)
    stair = phase.steps_per_epoch if settings.decay_every == "epoch" else 1
    warmup = max(1, round(settings.warmup_share * length))

    def rate(step: Any) -> Array:
        return cosine(step // stair * stair) * jnp.minimum(1, (step + 1) / warmup)

    return rate


def _muon(rate: optax.Schedule, decay: float) -> optax.GradientTransformation:
    """Muon for the backbone's kernels, with steps as long as Adam's; AdamW for the rest."""

    def as_matrix(path: Any, leaf: Array) -> optax.contrib.MuonDimensionNumbers | None:
        if not (_name(path).startswith("backbone/") and _name(path).endswith("/kernel")):
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    return optax.contrib.muon(
        rate,
        beta=_MOMENTUM,
        weight_decay=decay,
        adam_weight_decay=decay,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map_with_path(as_matrix, params),
    )


def _update_rule(phase: Phase) -> optax.GradientTransformation:
    """Adam and SGD add L2 to the gradient, as PyTorch's `weight_decay` does; the others do not."""
    name, rate, decay = phase.settings.optimizer, schedule(phase), phase.settings.weight_decay
    if own := python_files.split(name):
        return python_files.function_of(*own)(rate)
    if name == "muon":
        return _muon(rate, decay)
    if name == "adamw":
        return optax.adamw(rate, weight_decay=decay)
    update = optax.adam(rate) if name == "adam" else optax.sgd(rate, _MOMENTUM, nesterov=True)
    return optax.chain(optax.add_decayed_weights(decay), update)


def trained(phase: Phase, may_train: Callable[[str], bool], params: Any) -> Any:
    """For each parameter, whether both the stage and the network let it change."""

    def label(path: Any, _: Array) -> bool:
        return phase.stage.trains(_name(path)) and may_train(_name(path))

    return jax.tree.map_with_path(label, params)


def optimizer(phase: Phase, may_train: Callable[[str], bool]) -> optax.GradientTransformation:
    """It has no state for the parameters that stay as they are."""
    rules = {True: _update_rule(phase), False: optax.set_to_zero()}
    return optax.partition(rules, functools.partial(trained, phase, may_train))
