"""How long each stage of a method lasts, and its optimiser."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cocl_jax.methods.base import Method, Stage


@dataclasses.dataclass(frozen=True)
class Phase:
    """A stage, placed in a run."""

    stage: Stage
    start: int
    stop: int
    steps_per_epoch: int
    settings: Mapping[str, Any]  # `config.train`, with the stage's changes

    @property
    def batch_size(self) -> int:
        return self.settings["batch_size"]

    @property
    def outlier_batch_size(self) -> int:
        return self.settings["outlier_batch_size"] if self.stage.uses_outliers else 0

    @property
    def pictures_per_step(self) -> int:
        return self.stage.views * self.batch_size + self.outlier_batch_size


def plan(
    method: Method, train: Mapping[str, Any], train_size: int, has_outliers: bool = True
) -> list[Phase]:
    """`train` is `config.train`. Its cap on steps is not applied: a capped run can go on later."""
    steps_per_epoch = max(1, train_size // train["batch_size"])
    steps = max(train["epochs"] * steps_per_epoch, train["min_steps"])
    phases: list[Phase] = []
    for stage in method.stages():
        stage = dataclasses.replace(stage, uses_outliers=stage.uses_outliers and has_outliers)
        start = phases[-1].stop if phases else 0
        phase = Phase(stage, start, start, steps_per_epoch, {**train, **stage.settings})
        length = stage.share * steps
        if train["equal_passes"]:
            length *= (train["batch_size"] + train["outlier_batch_size"]) / phase.pictures_per_step
        phases.append(dataclasses.replace(phase, stop=start + max(1, round(length))))
    return phases


def schedule(phase: Phase) -> optax.Schedule:
    """Cosine decay to 0 over the phase, in steps counted from its start."""
    length, settings = phase.stop - phase.start, phase.settings
    cosine = optax.cosine_decay_schedule(settings["learning_rate"], length)
    stair = phase.steps_per_epoch if settings["decay_every"] == "epoch" else 1
    warmup = max(1, round(settings["warmup_share"] * length))

    def rate(step: Any) -> Array:
        return cosine(step // stair * stair) * jnp.minimum(1, (step + 1) / warmup)

    return rate


def optimizer(phase: Phase, frozen_stages: int = 0) -> optax.GradientTransformation:
    """L2 is added to the gradient, as PyTorch's `weight_decay` does; this is not AdamW."""
    rate = schedule(phase)
    is_adam = phase.settings["optimizer"] == "adam"
    update = optax.adam(rate) if is_adam else optax.sgd(rate, momentum=0.9, nesterov=True)
    stem = ["conv1", "bn1"] if frozen_stages else []
    layers = stem + [f"layer{n + 1}" for n in range(frozen_stages)]
    frozen = tuple(f"backbone/{layer}" for layer in layers)

    def label(path: Any, _: Array) -> bool:
        name = jax.tree_util.keystr(path, simple=True, separator="/")
        return phase.stage.trains(name) and not name.startswith(frozen)

    trained = optax.chain(optax.add_decayed_weights(phase.settings["weight_decay"]), update)
    return optax.partition(
        {True: trained, False: optax.set_to_zero()},
        lambda params: jax.tree.map_with_path(label, params),
    )
