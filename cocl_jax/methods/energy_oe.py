"""EnergyOE (Liu et al., NeurIPS 2020): fine-tunes a classifier to part the two sides' energies."""

import dataclasses

import jax
import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.methods.base import Batch, Method, Stage, Terms, cross_entropy
from cocl_jax.methods.settings import by_benchmark, fine_tuning, require_two_stages


@dataclasses.dataclass(frozen=True)
class EnergyOE(Method):
    uses_outliers = True

    energy_weight: float = 0.1
    id_margin: float | None = None
    outlier_margin: float = -5.0
    fine_tune_share: float = 0.1
    fine_tune_rate: float = 1e-3

    def __post_init__(self) -> None:
        require_two_stages(self.fine_tune_share)

    def outlier_term(self, batch: Batch) -> Array:
        return (jax.nn.relu(self.outlier_margin - scores.energy(batch.outliers.logits)) ** 2).mean()

    def loss(self, batch: Batch) -> Terms:
        margin = by_benchmark(self.id_margin, batch, cifar10=-23, cifar100=-27)
        known = losses.id_loss(batch.known.logits, batch.labels)
        id_energy = (jax.nn.relu(scores.energy(batch.known.logits) - margin) ** 2).mean()
        outlier = self.outlier_term(batch)
        total = known + self.energy_weight * (id_energy + outlier)
        return {"loss": total, "id_loss": known, "energy_loss": id_energy, "outlier_loss": outlier}

    def stages(self) -> list[Stage]:
        return [
            Stage(cross_entropy, 1 - self.fine_tune_share, uses_outliers=False),
            Stage(self.loss, self.fine_tune_share, settings=fine_tuning(self.fine_tune_rate)),
        ]

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.energy(logits)
