"""From logits and OOD scores to probabilities, p-values and verdicts, by one rule for any model."""

from typing import Any, NamedTuple

import numpy as np
from flax import struct
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, logsumexp

from cocl_jax.openset import discriminant, drift, p_values
from cocl_jax.support import partition

# A slight pull towards no change, or held-out images with no mistake would have no best fit.
_PULL = 0.003


def candidate_floors(held_out: p_values.Scores, coverage: float) -> np.ndarray:
    """(K,): the least probability that makes a class a candidate (Sadinle et al., JASA 2019)."""
    _, logits, labels, class_counts, groups = held_out
    surprises = -log_softmax(logits, axis=1)[np.arange(len(labels)), labels]
    is_best = logits.argmax(axis=1) == labels
    units = partition.groups_by_class(labels, groups, len(class_counts))
    allowances = p_values.allowances(surprises.astype(float), labels, class_counts, units)
    # The best class is always a candidate, so those rows are covered whatever the floors.
    needed = np.where(is_best, -allowances.max(), surprises - allowances[labels])
    knots, levels = p_values.ranked(needed, labels, units)
    limit = np.interp(coverage, 1 - levels, knots)
    return np.exp(-limit - allowances).astype(np.float32)


def are_candidates(probabilities: Any, floors: Any) -> Any:
    return (probabilities >= floors) | (probabilities == probabilities.max(axis=-1, keepdims=True))


class Rebalancing(NamedTuple):
    scale: np.ndarray
    offsets: np.ndarray

    def __call__(self, logits: Any) -> Any:
        return logits * self.scale + self.offsets


def no_rebalancing(classes: int) -> Rebalancing:
    return Rebalancing(np.array(1, np.float32), np.zeros(classes, np.float32))


def with_tau(logits: np.ndarray, labels: np.ndarray, class_counts: np.ndarray) -> Rebalancing:
    """Eq. 8's tau and a temperature, by class-balanced likelihood on held-out images.

    A network that has learnt its few rare images by heart favours the common classes, whatever its
    loss made up for. By how much, only images that it has not seen can tell.
    """
    log_priors = np.log(class_counts / class_counts.sum())
    weights = 1 / np.bincount(labels)[labels]

    def loss(point: np.ndarray) -> float:
        scale, tau = point
        chosen = log_softmax(scale * logits - tau * log_priors, axis=1)[range(len(labels)), labels]
        return _PULL * ((scale - 1) ** 2 + tau**2) - np.average(chosen, weights=weights)

    scale, tau = minimize(loss, [1.0, 0.0], bounds=[(0.05, None), (None, None)]).x
    return Rebalancing(np.array(scale, np.float32), (-tau * log_priors).astype(np.float32))


def temperature(logits: np.ndarray, labels: np.ndarray) -> Rebalancing:
    """The same with tau at 0, so that it changes confidences and never a class."""
    weights = 1 / np.bincount(labels)[labels]
    trailing = logits - logits[range(len(labels)), labels][:, None]

    def loss(log_scale: float) -> float:
        losses = logsumexp(np.float32(np.exp(log_scale)) * trailing, axis=1)
        return _PULL * log_scale**2 + np.average(losses, weights=weights)

    best = minimize_scalar(loss, bounds=(-3, 3), options={"xatol": 1e-3}).x
    return Rebalancing(np.array(np.exp(best), np.float32), np.zeros(logits.shape[1], np.float32))


def fit_rebalancing(held_out: p_values.Scores, rebalance: bool) -> Rebalancing:
    _, logits, labels, class_counts, _ = held_out
    if not len(labels):
        return no_rebalancing(len(class_counts))
    return with_tau(logits, labels, class_counts) if rebalance else temperature(logits, labels)


class Calibration(struct.PyTreeNode):
    reference: p_values.Reference
    rebalancing: Rebalancing
    counts: Any  # (K,): the images of each class that it was fitted on
    held_out: bool = struct.field(pytree_node=False)  # whether the model had never seen those
    is_fixed: bool = struct.field(pytree_node=False, default=False)  # its p-values are 0 or 1
    floors: Any = None  # (K,): the least probability that makes each class a candidate
    usual: drift.Baseline | None = None

    def limits(self, acceptance: float) -> np.ndarray:
        """(K,): the highest score that each class accepts; infinite if images were too few."""
        return self.reference.allowances + np.float32(self.reference.limit(acceptance))

    def verdict(self, scores: Any, logits: Any, acceptance: float) -> tuple[Any, Any]:
        """Whether each row is unknown, and its p-value if there are any."""
        p_value = self.reference.p_value(scores, logits)
        return p_values.is_unknown(p_value, acceptance), None if self.is_fixed else p_value


def fit(held_out: p_values.Scores, confidence: Rebalancing, coverage: float) -> Calibration:
    scores, logits, labels, class_counts, groups = held_out
    reference = p_values.fit(held_out)
    counts = np.bincount(labels, minlength=len(class_counts))
    fitted = Calibration(reference, confidence, counts, held_out=True)
    if not len(labels):
        return fitted
    p = [reference.p_value(scores[rows], logits[rows]) for rows in discriminant.blocks(len(labels))]
    return fitted.replace(
        floors=candidate_floors(held_out._replace(logits=confidence(logits)), coverage),
        usual=drift.baseline(np.concatenate(p), logits.argmax(axis=1), groups, len(counts)),
    )


def fixed(limits: np.ndarray) -> Calibration:
    """With given thresholds for the classes, and so for one acceptance only."""
    zero = np.zeros(1, np.float32)
    reference = p_values.Reference(limits, np.zeros((), np.float32), zero, zero)
    counts = np.zeros(len(limits), int)
    return Calibration(reference, no_rebalancing(len(limits)), counts, False, is_fixed=True)
