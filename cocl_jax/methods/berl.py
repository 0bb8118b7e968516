"""Balanced energy regularisation (Choi et al., CVPR 2023): head-like outliers are pushed harder."""

import dataclasses

import jax
import numpy as np
from jax import Array

from cocl_jax import scores
from cocl_jax.methods.base import Batch, Method, Stage
from cocl_jax.methods.energy_oe import EnergyOE
from cocl_jax.methods.settings import by_benchmark


@dataclasses.dataclass(frozen=True)
class BERL(EnergyOE):
    """`prior_power` and `margin_gain` are that paper's gamma and alpha; `tau` adjusts logits."""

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
