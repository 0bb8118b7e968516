"""Open-Sampling (Wei et al., ICML 2022): outliers get random labels that favour rare classes."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from cocl_jax import losses
from cocl_jax.methods.base import Batch, Method, Terms


@dataclasses.dataclass(frozen=True)
class OpenSampling(Method):
    uses_outliers = True

    outlier_weight: float = 1.0

    def loss(self, batch: Batch) -> Terms:
        counts, logits = batch.class_counts, batch.outliers.logits
        complement = jnp.asarray(counts.max() + counts.min() - counts, jnp.float32)
        labels = jax.random.categorical(batch.key, jnp.log(complement), shape=(len(logits),))
        each = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        outlier = jnp.average(each, weights=complement[labels])
        known = losses.id_loss(batch.known.logits, batch.labels)
        total = known + self.outlier_weight * outlier
        return {"loss": total, "id_loss": known, "outlier_loss": outlier}
