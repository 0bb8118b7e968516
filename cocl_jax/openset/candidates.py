"""Small sets of classes that hold the right one, as in Sadinle, Lei and Wasserman (JASA 2019)."""

from typing import Any

import numpy as np
from scipy.special import log_softmax

from cocl_jax.openset import p_values
from cocl_jax.support import partition


def floors(
    logits: np.ndarray,
    labels: np.ndarray,
    class_counts: np.ndarray,
    groups: np.ndarray | None,
    coverage: float,
) -> np.ndarray:
    """(K,): the least probability that makes each class a candidate, from held-out logits."""
    surprises = -log_softmax(logits, axis=1)[np.arange(len(labels)), labels]
    is_best = logits.argmax(axis=1) == labels
    units = partition.groups_by_class(labels, groups, len(class_counts))
    allowances = p_values.allowances(surprises.astype(float), labels, class_counts, units)
    # The best class is always a candidate, so those rows are covered whatever the floors.
    needed = np.where(is_best, -allowances.max(), surprises - allowances[labels])
    knots, levels = p_values.ranked(needed, labels, units)
    limit = np.interp(coverage, 1 - levels, knots)
    return np.exp(-limit - allowances).astype(np.float32)


def mask(probabilities: Any, floors: Any) -> Any:
    return (probabilities >= floors) | (probabilities == probabilities.max(axis=-1, keepdims=True))
