"""Calibrated outlier class learning (Miao et al., AAAI 2024)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import losses, priors, scores
from cocl_jax.errors import UserError, require_choice
from cocl_jax.methods.base import Batch, Method, Terms
from cocl_jax.methods.exposure import OCL


@dataclasses.dataclass(frozen=True)
class COCL(Method):
    """Each part switches off alone: `tail_weight=0` (TCPL), `head_weight=0` (DHCL), `tau=0` (OLC).

    The paper's gamma, alpha, beta and t are `outlier_weight`, `tail_weight`, `head_weight` and
    `temperature`.
    """

    outlier_class = True
    uses_outliers = True

    variant: str = "paper"
    outlier_weight: float = 0.05
    tail_weight: float = 0.05
    head_weight: float = 0.1
    temperature: float = 0.07
    margin: float = 1.0
    tail_share: float = 0.4
    head_share: float = 0.4
    tau: float = 1.0

    def __post_init__(self) -> None:
        require_choice("method.variant", self.variant, losses.VARIANTS)
        if not (0 <= self.tail_share <= 1 and 0 <= self.head_share <= 1):
            raise UserError("method.tail_share and method.head_share must lie between 0 and 1.")
        if self.temperature <= 0:
            raise UserError("method.temperature must be above 0.")

    @property
    def projection(self) -> bool:
        return self.variant == "paper"

    def num_prototypes(self, class_counts: np.ndarray) -> int:
        return len(priors.tail_classes(class_counts, self.tail_share))

    def loss(self, batch: Batch) -> Terms:
        id_term = losses.id_loss(batch.known.logits, batch.labels)
        outlier_term = losses.outlier_loss(batch.outliers.logits)
        tail_term, head_term = self._tail_term(batch), self._head_term(batch)
        total = losses.cocl_loss(
            id_term,
            outlier_term,
            tail_term,
            head_term,
            outlier_weight=self.outlier_weight,
            tail_weight=self.tail_weight,
            head_weight=self.head_weight,
        )
        terms = {"id": id_term, "outlier": outlier_term, "tail": tail_term, "head": head_term}
        return {"loss": total} | {f"{name}_loss": term for name, term in terms.items()}

    def _tail_term(self, batch: Batch) -> Array:
        if batch.prototypes is None or not self.tail_weight:
            return jnp.zeros(())
        return losses.tail_loss(
            batch.known.embeddings,
            batch.labels,
            batch.outliers.embeddings,
            batch.prototypes,
            priors.tail_classes(batch.class_counts, self.tail_share),
            temperature=self.temperature,
            variant=self.variant,
        )

    def _head_term(self, batch: Batch) -> Array:
        if not self.head_weight:
            return jnp.zeros(())
        outliers = batch.outliers.embeddings
        head = priors.head_classes(batch.class_counts, self.head_share)
        rows = losses.draw_head_rows(batch.key, batch.labels, head, len(outliers))
        return losses.head_loss(
            batch.known.embeddings, outliers, rows, margin=self.margin, variant=self.variant
        )

    def calibrate(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.calibrated_logits(logits, class_counts, self.tau)

    def score(self, logits: Array, class_counts: np.ndarray) -> Array:
        return scores.outlier_log_odds(logits)

    def as_trained(self) -> Method:
        if not self.tail_weight and not self.head_weight:
            return OCL(outlier_weight=self.outlier_weight)
        return dataclasses.replace(self, tau=1.0)
