"""Normalised outlier distribution adaptation (Miao et al., NeurIPS 2024)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from cocl_jax import losses
from cocl_jax.methods.base import Batch, Learned, Stage, Terms
from cocl_jax.methods.energy_oe import FineTuned


@dataclasses.dataclass(frozen=True)
class AdaptOD(FineTuned):
    """Without its adaptation to the test images, which makes one's score depend on the others."""

    fits = True

    class_weight: float = 2.0
    fine_tune_share: float = 0.15

    def loss(self, batch: Batch) -> Terms:
        """Each class shares an energy of 1 over the batch, and the known images should get it."""
        count, classes = batch.known.logits.shape
        shares = jax.nn.softmax(jnp.vstack([batch.known.logits, batch.outliers.logits]), axis=0)
        ours, theirs = shares[:count], shares[count:]
        known = losses.id_loss(batch.known.logits, batch.labels)
        by_class = (theirs.sum(axis=0) ** 2).mean()
        by_image = (jax.nn.relu(classes / count - ours.sum(axis=1)) ** 2).mean()
        by_image += (theirs.sum(axis=1) ** 2).mean()
        total = known + self.class_weight * by_class + by_image
        return {"loss": total, "id_loss": known, "class_loss": by_class, "energy_loss": by_image}

    def stages(self) -> list[Stage]:
        first, second = super().stages()
        second = dataclasses.replace(second, trains=lambda path: path.startswith("classifier"))
        return [first, dataclasses.replace(second, freezes_statistics=True)]

    def fit(self, layer: dict[str, Array], batch: Batch) -> Learned:
        """Energies are sums of exp(logit), and are kept as their logs."""
        outliers = np.asarray(batch.outliers.logits, np.float64)
        return {
            "outlier_energy": logsumexp(outliers, axis=0, b=1 / len(outliers)),
            "prior": np.log(batch.class_counts / batch.class_counts.sum()),
        }

    def revise(self, fitted: Learned, logits: Array, features: Array) -> tuple[Array, Array]:
        return logits - fitted["prior"], logits - jax.nn.softplus(fitted["outlier_energy"])
