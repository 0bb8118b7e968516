"""Methods that fine-tune a classifier to part the energies of known images and outliers."""

import dataclasses

import jax
import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.methods import base
from cocl_jax.methods.base import Batch, Method, Stage, Terms, by_benchmark, cross_entropy


@dataclasses.dataclass(frozen=True)
class FineTuned(Method):
    """Plain cross-entropy, and then a short stage of `loss`. The score is the energy."""

    uses_outliers = True

    fine_tune_share: float = 0.1
    fine_tune_rate: float = 1e-3

    def __post_init__(self) -> None:
        base.require_two_stages(self.fine_tune_share)

    def stages(self) -> list[Stage]:
        settings = {"optimizer": "sgd", "learning_rate": self.fine_tune_rate, "decay_every": "step"}
        first = Stage(cross_entropy, 1 - self.fine_tune_share, uses_outliers=False)
        return [first, Stage(self.loss, self.fine_tune_share, settings=settings)]

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.energy(logits)


@dataclasses.dataclass(frozen=True)
class EnergyOE(FineTuned):
    """Liu et al., NeurIPS 2020."""

    energy_weight: float = 0.1
    id_margin: float | None = None
    outlier_margin: float = -5.0

    def outlier_term(self, batch: Batch) -> Array:
        return (jax.nn.relu(self.outlier_margin - scores.energy(batch.outliers.logits)) ** 2).mean()

    def loss(self, batch: Batch) -> Terms:
        margin = by_benchmark(self.id_margin, batch, cifar10=-23, cifar100=-27)
        known = losses.id_loss(batch.known.logits, batch.labels)
        id_energy = (jax.nn.relu(scores.energy(batch.known.logits) - margin) ** 2).mean()
        outlier = self.outlier_term(batch)
        total = known + self.energy_weight * (id_energy + outlier)
        return {"loss": total, "id_loss": known, "energy_loss": id_energy, "outlier_loss": outlier}


@dataclasses.dataclass(frozen=True)
class BERL(EnergyOE):
    """Balanced energy regularisation (Choi et al., CVPR 2023) pushes head-like outliers harder.

    `prior_power` and `margin_gain` are that paper's gamma and alpha; `tau` adjusts logits.
    """

    fine_tune_share: float = 0.2
    prior_power: float = 0.75
    margin_gain: float | None = None
    tau: float = 0.0

    def outlier_term(self, batch: Batch) -> Array:
        assert batch.outlier_shares is not None
        prior = batch.outlier_shares**self.prior_power
        headness = jax.nn.softmax(batch.outliers.logits) @ (prior / prior.sum())
        gain = by_benchmark(self.margin_gain, batch, cifar10=10, cifar100=100)
        gap = self.outlier_margin + gain * headness - scores.energy(batch.outliers.logits)
        return (headness * jax.nn.relu(gap) ** 2).sum() / headness.sum()

    def stages(self) -> list[Stage]:
        pre_training, fine_tuning = super().stages()
        return [pre_training, dataclasses.replace(fine_tuning, needs_outlier_shares=True)]

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.calibrated_logits(logits, class_counts, self.tau)

    def as_trained(self) -> Method:
        return dataclasses.replace(self, tau=0.0)
