"""What a method is: a loss, a correction of the logits, a score, and their settings."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones.base import ModelSettings
from cocl_jax.encoders.network import Network, Outputs
from cocl_jax.errors import UserError
from cocl_jax.losses import l2_normalize

Running = dict[str, Array]
# The total under "loss", beside any terms to log.
Terms = dict[str, Array]
# What `Method.fit` found. It is stored with the run's calibration.
Learned = dict[str, Any]


def no_means(classes: int, width: int) -> dict[str, np.ndarray]:
    return {"means": np.zeros((classes, width), np.float32), "seen": np.zeros(classes, np.int32)}


def updated_means(running: Running, features: Array, labels: Array) -> Running:
    classes = len(running["seen"])
    seen = running["seen"] + jnp.bincount(labels, length=classes)
    offsets = jax.lax.stop_gradient(features) - running["means"][labels]
    moves = jax.ops.segment_sum(offsets, labels, classes) / jnp.maximum(seen, 1)[:, None]
    return {"means": running["means"] + moves, "seen": seen}


def means_of_unit_features(running: Running, x: Array, labels: Array) -> tuple[Running, Array]:
    running = updated_means(running, l2_normalize(x), labels)
    return running, running["means"]


class Batch(NamedTuple):
    """What a loss sees: always the whole batch, however many devices share it.

    Attributes:
        known: `.logits`, `.features` and `.embeddings` of the N labelled images.
        labels: (N,).
        outliers: the same as `known`, for the M outliers.
        class_counts: (K,) images of each class in an epoch, repeats included.
        key: a JAX random key, fresh at each step.
        prototypes: (T, D), if the method asks for any.
        outlier_shares: (K,) fractions of the outliers by predicted class, if a stage asks.
        class_means: (K, D) running means of the features, if a stage asks.
    """

    known: Outputs
    labels: Array
    outliers: Outputs
    class_counts: np.ndarray
    key: Array
    prototypes: Array | None = None
    outlier_shares: Array | None = None
    class_means: Array | None = None


def cross_entropy(batch: Batch) -> Terms:
    loss = losses.id_loss(batch.known.logits, batch.labels)
    return {"loss": loss, "id_loss": loss}


@dataclasses.dataclass(frozen=True)
class Stage:
    """A stretch of training with one loss and a fresh optimiser.

    Attributes:
        share: its fraction of the run's length.
        needs_outliers: if false, a run with no outliers gives the loss zero rows of them.
        views: augmented copies of each known image; the rows hold one whole view after another.
        settings: keys of `config.train` that differ in this stage.
        trains: given a parameter's path, such as "backbone/bn1/scale", whether it changes.
        keeps_detector: the weights that enter this stage are kept, and give the OOD score.
        needs_outlier_shares: the loss gets the fraction of the outliers that the weights
            entering this stage give to each class.
        needs_class_means: the loss gets each class's mean l2-normalised feature over the run so
            far, this batch included, with no gradient.
        update_means: how those means are kept. From the running means and a batch's features and
            labels, it gives the new running means and what the loss gets.
        freezes_statistics: BatchNorm uses its running statistics, and leaves them as they are.
    """

    loss: Callable[[Batch], Terms]
    share: float = 1.0
    uses_outliers: bool = True
    needs_outliers: bool = True
    views: int = 1
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    trains: Callable[[str], bool] = lambda path: True
    keeps_detector: bool = False
    needs_outlier_shares: bool = False
    needs_class_means: bool = False
    freezes_statistics: bool = False
    update_means: Callable[..., tuple[Running, Array]] = means_of_unit_features

    def __post_init__(self) -> None:
        if self.share <= 0:
            raise UserError("A stage is empty. method.fine_tune_share must lie between 0 and 1.")


@dataclasses.dataclass(frozen=True)
class Method:
    """Plain cross-entropy with the maximum softmax score, and the base of every other method.

    A subclass is a frozen dataclass whose fields become the keys of `config.method`. Most override
    no more than `loss`, `calibrate` and `score`.

    Attributes:
        outlier_class: whether the network has a (K+1)-th logit.
        uses_outliers: whether the loss gets outliers.
        projection: whether embeddings come from a projection head instead of being the features.
        fits: whether it has a `fit` and a `revise`.
    """

    outlier_class: ClassVar[bool] = False
    uses_outliers: ClassVar[bool] = False
    fits: ClassVar[bool] = False

    def loss(self, batch: Batch) -> Terms:
        """What training minimises: the total under "loss", beside any terms to log."""
        return cross_entropy(batch)

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        """Corrects the trained network's logits. The class and every score come from the result."""
        return logits

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        """(N,) scores from what `calibrate` gave. Larger means more out-of-distribution."""
        return scores.max_softmax(logits)

    # Each of the rest serves a few methods that need more.

    @property
    def projection(self) -> bool:
        return False

    def num_prototypes(self, class_counts: np.ndarray) -> int:
        """How many learnt vectors the loss gets as `Batch.prototypes`, as in COCL."""
        return 0

    def stages(self) -> list[Stage]:
        """Stretches of training, each with its own loss and optimiser, as in EnergyOE."""
        return [Stage(self.loss, uses_outliers=self.uses_outliers)]

    def adjust_classifier(self, layer: dict[str, Array]) -> dict[str, Array]:
        """Changes the trained weights of the last layer, "kernel" and "bias", as tau-norm does."""
        return layer

    def fit(self, layer: dict[str, Array], batch: Batch) -> Learned:
        """Arrays for `revise`, from the last layer and the unaugmented training set, as in PATT."""
        return {}

    def revise(self, fitted: Learned, logits: Array, features: Array) -> tuple[Array, Array]:
        """The logits that `calibrate` gets, in the light of `fit`: for the class, and the score."""
        return logits, logits

    def as_trained(self) -> "Method":
        """The plainest method that trains the same weights; studies train each such one once."""
        return self


def by_benchmark(value: float | None, batch: Batch, cifar10: float, cifar100: float) -> float:
    """`value`, or else the published one: CIFAR-10's up to ten classes, CIFAR-100's beyond."""
    if value is not None:
        return value
    return cifar10 if len(batch.class_counts) <= 10 else cifar100


def build_network(model: ModelSettings, method: Method, class_counts: np.ndarray) -> Network:
    """A Flax module: the backbone, the last layer, and the method's projection and prototypes."""
    outputs = len(class_counts) + method.outlier_class
    prototypes = method.num_prototypes(class_counts)
    return Network(model, backbones.portable(model), outputs, method.projection, prototypes)
