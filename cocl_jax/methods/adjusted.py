"""Logit adjustment in training (Menon et al., ICLR 2021), with an outlier class if it can."""

import dataclasses

import jax
import numpy as np
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Batch, Method, Stage, Terms


@dataclasses.dataclass(frozen=True)
class Adjusted(Method):
    """The loss makes up for the class sizes, so the logits need no calibration afterwards."""

    outlier_class = True

    outlier_weight: float = 0.3
    label_smoothing: float = 0.0
    outlier_score: bool = False
    outlier_logit_weight: float = 1.0  # in that score; at 1 it is the outlier class's log-odds

    def __post_init__(self) -> None:
        if not 0 <= self.label_smoothing < 1:
            raise UserError("method.label_smoothing must be at least 0, and below 1.")

    def loss(self, batch: Batch) -> Terms:
        known, outliers = (
            scores.calibrated_logits(side.logits, batch.class_counts, tau=-1)
            for side in (batch.known, batch.outliers)
        )
        id_term = losses.id_loss(known, batch.labels)
        if self.label_smoothing:
            # Towards the prior: an even share, once adjusted, would let rare classes win outright.
            prior = batch.class_counts / batch.class_counts.sum()
            smooth = -(jax.nn.log_softmax(known)[:, :-1] * prior).sum(axis=1).mean()
            id_term += self.label_smoothing * (smooth - id_term)
        if not len(outliers):
            return {"loss": id_term, "id_loss": id_term}
        outlier_term = losses.outlier_loss(outliers)
        total = id_term + self.outlier_weight * outlier_term
        return {"loss": total, "id_loss": id_term, "outlier_loss": outlier_term}

    def stages(self) -> list[Stage]:
        return [Stage(self.loss, needs_outliers=False)]

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        energy = scores.energy(logits[..., :-1])
        if self.outlier_score:
            return self.outlier_logit_weight * logits[..., -1] + energy
        return energy

    def as_trained(self) -> Method:
        return dataclasses.replace(self, outlier_score=False, outlier_logit_weight=1.0)
