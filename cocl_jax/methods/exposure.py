"""Outlier Exposure and outlier class learning, with the corrections of the paper's first table."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from cocl_jax import losses, scores
from cocl_jax.errors import UserError, require_choice
from cocl_jax.methods.base import Batch, Method, Terms

CORRECTIONS = ("none", "reweight", "tau_norm", "logit_adjustment")


def class_balanced_weights(class_counts: np.ndarray, beta: float = 0.9999) -> np.ndarray:
    """Inverse effective class sizes (Cui et al., CVPR 2019), summing to the number of classes."""
    weights = (1 - beta) / (1 - beta**class_counts)
    return weights * len(weights) / weights.sum()


@dataclasses.dataclass(frozen=True)
class Correctable(Method):
    correction: str = "none"

    def __post_init__(self) -> None:
        require_choice("method.correction", self.correction, CORRECTIONS)

    def id_loss(self, batch: Batch) -> Array:
        if self.correction != "reweight":
            return losses.id_loss(batch.known.logits, batch.labels)
        weights = jnp.asarray(class_balanced_weights(batch.class_counts))[batch.labels]
        each = optax.softmax_cross_entropy_with_integer_labels(batch.known.logits, batch.labels)
        return (weights * each).mean()

    def adjust_classifier(self, layer: dict[str, Array]) -> dict[str, Array]:
        if self.correction != "tau_norm":
            return layer
        unit_columns = losses.l2_normalize(layer["kernel"].T).T
        return {"kernel": unit_columns, "bias": jnp.zeros_like(layer["bias"])}


@dataclasses.dataclass(frozen=True)
class OE(Correctable):
    """Hendrycks et al., ICLR 2019: outliers should get uniform predictions."""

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
        correction = "reweight" if self.correction == "reweight" else "none"
        return dataclasses.replace(self, correction=correction)


@dataclasses.dataclass(frozen=True)
class OCL(Correctable):
    """Eq. 2: outliers are one more class. `outlier_weight` is gamma; a `tau` of 1 adds Eq. 8."""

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
