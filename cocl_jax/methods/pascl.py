"""Partial and asymmetric supervised contrastive learning (Wang et al., ICML 2022)."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax import losses, priors, scores
from cocl_jax.methods.base import Batch, Method, Stage, Terms, by_benchmark, require_two_stages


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


def _adjusted_cross_entropy(batch: Batch) -> Terms:
    logits = scores.calibrated_logits(batch.known.logits, batch.class_counts, -1)
    loss = losses.id_loss(logits, batch.labels)
    return {"loss": loss, "id_loss": loss}


@dataclasses.dataclass(frozen=True)
class PASCL(Method):
    uses_outliers = True

    outlier_weight: float = 0.5
    contrastive_weight: float | None = None
    temperature: float | None = None
    tail_share: float = 0.4
    fine_tune_share: float = 0.05
    fine_tune_rate: float = 5e-4

    def __post_init__(self) -> None:
        require_two_stages(self.fine_tune_share)

    @property
    def projection(self) -> bool:
        return True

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
