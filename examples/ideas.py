"""Ideas of one's own, which need no change to the package. docs/research.md explains them.

cocl train --config=demo --workdir=runs/mixup --config.train.transform=examples/ideas.py:mixup
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from cocl_jax import Batch, methods

Mixed = tuple[Array, list[tuple[Array, Array]]]


def mixup(key: Array, images: Array, labels: Array) -> Mixed:
    """Zhang et al., ICLR 2018. A batch is in random order, so its reverse gives the partners."""
    share = jax.random.beta(key, 0.2, 0.2)
    mixed = share * images + (1 - share) * images[::-1]
    return mixed, [(labels, share), (labels[::-1], 1 - share)]


def cutmix(key: Array, images: Array, labels: Array) -> Mixed:
    """Yun et al., ICCV 2019: a square of each image comes from its partner."""
    area, row, column = jax.random.uniform(key, (3,))
    places = (jnp.arange(images.shape[1]) + 0.5) / images.shape[1]
    is_cut = jnp.maximum(abs(places - row)[:, None], abs(places - column)) < area**0.5 / 2
    mixed = jnp.where(is_cut[..., None], images[::-1], images)
    return mixed, [(labels, 1 - is_cut.mean()), (labels[::-1], is_cut.mean())]


def lion(schedule: optax.Schedule) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.lion(schedule))


def one_cycle(learning_rate: float, steps: int) -> optax.Schedule:
    return optax.cosine_onecycle_schedule(steps, learning_rate)


class Averaging(NamedTuple):
    average: optax.Params  # a run is evaluated with the weights in a field of this name


def averaged(schedule: optax.Schedule, decay: float = 0.98) -> optax.GradientTransformation:
    """Adam, with an exponential moving average of the weights."""

    def update(updates: optax.Updates, state: Averaging, params: optax.Params) -> tuple:
        new = optax.apply_updates(params, updates)
        return updates, Averaging(optax.incremental_update(new, state.average, 1 - decay))

    return optax.chain(optax.adam(schedule), optax.GradientTransformation(Averaging, update))


@dataclasses.dataclass(frozen=True)
class Watched(methods.COCL):
    """COCL, with two more terms in the history."""

    def loss(self, batch: Batch) -> dict[str, Array]:
        is_right = batch.known.logits.argmax(axis=1) == batch.labels
        norm = jnp.linalg.norm(batch.outliers.features, axis=1).mean()
        return super().loss(batch) | {"batch_accuracy": is_right.mean(), "outlier_norm": norm}
