"""Methods with a contrastive loss for the rare classes."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import losses, priors, scores
from cocl_jax.methods import base
from cocl_jax.methods.base import Batch, Learned, Method, Stage, Terms, by_benchmark

_LARGEST_CONCENTRATION = 1e5


def contrastive_loss(batch: Batch, tail_share: float, temperature: float) -> Array:
    """Each tail view against all the other tail views and the outliers."""
    known, labels = batch.known.embeddings, batch.labels
    is_tail = jnp.isin(labels, priors.tail_classes(batch.class_counts, tail_share))
    other_tail = is_tail & ~jnp.eye(len(known), dtype=bool)
    to_known = jnp.where(other_tail, known @ known.T / temperature, -1e30)
    to_outliers = known @ batch.outliers.embeddings.T / temperature
    log_probabilities = jax.nn.log_softmax(jnp.hstack([to_known, to_outliers]))[:, : len(known)]
    positive = other_tail & (labels[:, None] == labels)
    return losses.masked_mean(jax.vmap(losses.masked_mean)(-log_probabilities, positive), is_tail)


def _is_norm_or_classifier(path: str) -> bool:
    is_norm = path.startswith("backbone/") and path.endswith(("/scale", "/bias"))
    return is_norm or path.startswith("classifier")


def _adjusted(batch: Batch, logits: Array, labels: Array) -> Array:
    return losses.id_loss(scores.calibrated_logits(logits, batch.class_counts, -1), labels)


def _adjusted_cross_entropy(batch: Batch) -> Terms:
    return dict.fromkeys(("loss", "id_loss"), _adjusted(batch, batch.known.logits, batch.labels))


@dataclasses.dataclass(frozen=True)
class PASCL(Method):
    """Partial and asymmetric supervised contrastive learning (Wang et al., ICML 2022)."""

    uses_outliers = projection = True

    outlier_weight: float = 0.5
    contrastive_weight: float | None = None
    temperature: float | None = None
    tail_share: float = 0.4
    fine_tune_share: float = 0.05
    fine_tune_rate: float = 5e-4

    def loss(self, batch: Batch) -> Terms:
        weight = by_benchmark(self.contrastive_weight, batch, cifar10=0.1, cifar100=0.02)
        temperature = by_benchmark(self.temperature, batch, cifar10=0.07, cifar100=0.2)
        known = losses.id_loss(batch.known.logits, batch.labels)
        outlier = losses.uniformity_loss(batch.outliers.logits)
        tail = contrastive_loss(batch, self.tail_share, temperature)
        total = known + self.outlier_weight * outlier + weight * tail
        return {"loss": total, "id_loss": known, "outlier_loss": outlier, "tail_loss": tail}

    def stages(self) -> list[Stage]:
        return [
            Stage(self.loss, 1 - self.fine_tune_share, views=2),
            Stage(
                _adjusted_cross_entropy,
                self.fine_tune_share,
                uses_outliers=False,
                settings={"learning_rate": self.fine_tune_rate},
                trains=_is_norm_or_classifier,
                keeps_detector=True,
            ),
        ]


def implicit_logits(features: Array, means: Array, temperature: float) -> Array:
    """Contrastive logits against endless draws from each class's von Mises-Fisher distribution.

    They are differences of log Bessel functions, which overflow float32. So this takes two terms
    of Debye's expansion (DLMF 10.41.3), and forms each difference before it can cancel.
    """
    width = features.shape[-1]
    order = width / 2 - 1
    length = jnp.linalg.norm(means, axis=-1, keepdims=True)
    least_spread = width * length / _LARGEST_CONCENTRATION
    centres = means * width / jnp.maximum(1 - length**2, least_spread)
    pull = features / temperature
    growth = 2 * jnp.matmul(pull, centres.T, precision="highest")
    growth += jnp.square(pull).sum(axis=-1, keepdims=True)
    before = jnp.sqrt(order**2 + jnp.square(centres).sum(axis=-1))
    after = jnp.sqrt(before**2 + growth)
    gap = growth / (after + before)

    def second_term(root: Array) -> Array:
        return (3 - 5 * (order / root) ** 2) / (24 * root)

    first = gap - order * jnp.log1p(gap / (order + before)) - jnp.log1p(gap / before) / 2
    return first + second_term(after) - second_term(before)


def _means_view_by_view(
    running: base.Running, features: Array, labels: Array
) -> tuple[base.Running, Array]:
    """(2, K, D): each contrasted view joins the means just before it is compared with them."""
    means = []
    for view, view_labels in zip(jnp.split(features, 3)[1:], jnp.split(labels, 3)[1:], strict=True):
        running = base.updated_means(running, view, view_labels)
        means.append(running["means"])
    return running, jnp.stack(means)


@dataclasses.dataclass(frozen=True)
class PATT(Method):
    """Prioritising attention to the tail (He et al., AAAI 2025).

    The two weights are its lambda 1 and 2, and `logit_temperature` its epsilon. The authors' code
    contrasts the features as they are; `unit_features` follows their formula's unit length.
    """

    uses_outliers = True
    fits = True

    outlier_weight: float = 0.1
    classifier_weight: float = 0.5
    logit_temperature: float = 0.9
    temperature: float = 0.1
    unit_features: bool = False

    def loss(self, batch: Batch) -> Terms:
        assert batch.class_means is not None
        first, rest = slice(len(batch.labels) // 3), slice(len(batch.labels) // 3, None)

        adjusted = functools.partial(_adjusted, batch)
        features = batch.known.features[rest]
        if self.unit_features:
            unit = losses.l2_normalize(features)
            implicit = implicit_logits(unit, batch.class_means, self.temperature)
        else:
            views = zip(jnp.split(features, 2), batch.class_means, strict=True)
            implicit = jnp.vstack([implicit_logits(*view, self.temperature) for view in views])
        contrast = adjusted(implicit, batch.labels[rest])
        known = adjusted(batch.known.logits[first] / self.logit_temperature, batch.labels[first])
        outlier = losses.uniformity_loss(batch.outliers.logits)
        total = contrast + self.classifier_weight * known + self.outlier_weight * outlier
        return {"loss": total, "id_loss": known, "outlier_loss": outlier, "contrast_loss": contrast}

    def stages(self) -> list[Stage]:
        update = base.means_of_unit_features if self.unit_features else _means_view_by_view
        return [Stage(self.loss, views=3, needs_class_means=True, update_means=update)]

    def fit(self, layer: dict[str, Array], batch: Batch) -> Learned:
        """Weighs each feature by how much more it does for rare classes than for outliers."""
        kernel, classes = layer["kernel"], len(batch.class_counts)
        worth = (kernel * batch.class_counts.sum() / batch.class_counts).T

        def contribution(features: Array, labels: Array, shares: Array) -> Array:
            sums = jax.ops.segment_sum(features, labels, classes)
            return (shares[:, None] * sums * worth).sum(axis=0)

        sizes = jnp.bincount(batch.labels, length=classes)
        balanced = 1 / (jnp.maximum(sizes, 1) * (sizes > 0).sum())
        guesses = batch.outliers.logits.argmax(axis=1)
        gain = contribution(batch.known.features, batch.labels, balanced)
        gain -= contribution(batch.outliers.features, guesses, jnp.ones(classes) / len(guesses))
        attention = 2 * (gain - gain.min()) / jnp.maximum(jnp.ptp(gain), 1e-12)
        return {"kernel": attention[:, None] * kernel, "bias": layer["bias"]}

    def revise(self, fitted: Learned, logits: Array, features: Array) -> tuple[Array, Array]:
        logits = features @ fitted["kernel"] + fitted["bias"]
        return logits, logits

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.energy(logits)
