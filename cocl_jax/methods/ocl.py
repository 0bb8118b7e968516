"""Outlier class learning (Eq. 2): outliers are one more class."""

import dataclasses

import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Batch, Method, Terms
from cocl_jax.methods.corrections import Correctable


@dataclasses.dataclass(frozen=True)
class OCL(Correctable):
    """`outlier_weight` is the paper's gamma. A `tau` of 1 adds COCL's calibration (Eq. 8)."""

    outlier_class = True
    uses_outliers = True

    outlier_weight: float = 0.05
    tau: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correction == "logit_adjustment" and self.tau:
            raise UserError("logit_adjustment already corrects for class sizes. Set method.tau=0.")

    def loss(self, batch: Batch) -> Terms:
        # After training, logit adjustment would rank exactly as Eq. 8 does, so it acts here.
        if self.correction == "logit_adjustment":
            known, outliers = (
                part._replace(logits=scores.calibrated_logits(part.logits, batch.class_counts, -1))
                for part in (batch.known, batch.outliers)
            )
            batch = batch._replace(known=known, outliers=outliers)
        id_term, outlier_term = self.id_loss(batch), losses.outlier_loss(batch.outliers.logits)
        total = id_term + self.outlier_weight * outlier_term
        return {"loss": total, "id_loss": id_term, "outlier_loss": outlier_term}

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.calibrated_logits(logits, class_counts, self.tau)

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.outlier_log_odds(logits)

    def as_trained(self) -> Method:
        correction = "none" if self.correction == "tau_norm" else self.correction
        return dataclasses.replace(self, correction=correction, tau=0.0)
