"""Outlier Exposure (Hendrycks et al., ICLR 2019): outliers should get uniform predictions."""

import dataclasses

import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.methods.base import Batch, Method, Terms
from cocl_jax.methods.corrections import Correctable


@dataclasses.dataclass(frozen=True)
class OE(Correctable):
    uses_outliers = True

    outlier_weight: float = 0.5

    def loss(self, batch: Batch) -> Terms:
        known, outlier = self.id_loss(batch), losses.uniformity_loss(batch.outliers.logits)
        total = known + self.outlier_weight * outlier
        return {"loss": total, "id_loss": known, "outlier_loss": outlier}

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        adjusted = self.correction == "logit_adjustment"
        return scores.calibrated_logits(logits, class_counts) if adjusted else logits

    def as_trained(self) -> Method:
        return (
            self if self.correction == "reweight" else dataclasses.replace(self, correction="none")
        )
