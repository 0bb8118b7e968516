"""From logits and OOD scores to probabilities, p-values and verdicts, by one rule for any model."""

from typing import Any

import numpy as np
from flax import struct

from cocl_jax.openset import candidates, drift, p_values, rebalancing
from cocl_jax.openset.discriminant import blocks
from cocl_jax.openset.p_values import Reference
from cocl_jax.openset.rebalancing import Rebalancing


class Calibration(struct.PyTreeNode):
    reference: Reference
    rebalancing: Rebalancing
    counts: Any  # (K,): the images of each class that it was fitted on
    held_out: bool = struct.field(pytree_node=False)  # whether the model had never seen those
    is_fixed: bool = struct.field(pytree_node=False, default=False)  # its p-values are 0 or 1
    floors: Any = None  # (K,): the least probability that makes each class a candidate
    usual: drift.Usual | None = None

    def limits(self, acceptance: float) -> np.ndarray:
        """(K,): the highest score that each class accepts; infinite if images were too few."""
        return self.reference.allowances + np.float32(self.reference.limit(acceptance))

    def verdict(self, scores: Any, logits: Any, acceptance: float) -> tuple[Any, Any]:
        """Whether each row is unknown, and its p-value if there are any."""
        p_value = self.reference.p_value(scores, logits)
        return p_values.is_unknown(p_value, acceptance), None if self.is_fixed else p_value


def fit(
    scores: np.ndarray,
    logits: np.ndarray,
    labels: np.ndarray,
    class_counts: np.ndarray,
    groups: np.ndarray | None,
    confidence: Rebalancing,
    coverage: float,
) -> Calibration:
    """From the (N,) scores and (N, K) logits of images that the model has not seen."""
    reference = p_values.fit(scores, logits, labels, class_counts, groups)
    counts = np.bincount(labels, minlength=len(class_counts))
    fitted = Calibration(reference, confidence, counts, held_out=True)
    if not len(labels):
        return fitted
    p = [reference.p_value(scores[rows], logits[rows]) for rows in blocks(len(labels))]
    return fitted.replace(
        floors=candidates.floors(confidence(logits), labels, class_counts, groups, coverage),
        usual=drift.usual(np.concatenate(p), labels, groups, len(counts)),
    )


def fixed(limits: np.ndarray) -> Calibration:
    """With given thresholds for the classes, and so for one acceptance only."""
    zero = np.zeros(1, np.float32)
    reference = Reference(limits, np.zeros((), np.float32), zero, zero)
    counts = np.zeros(len(limits), int)
    return Calibration(reference, rebalancing.identity(len(limits)), counts, False, is_fixed=True)
