"""Fits Eq. 8's tau, and a temperature, on held-out images.

A network that has learnt its few rare images by heart favours the common classes, whatever its
loss made up for. By how much, only images that it has not seen can tell.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, logsumexp

# A slight pull towards no change, or held-out images with no mistake would have no best fit.
_PULL = 0.003


class Rebalancing(NamedTuple):
    scale: np.ndarray
    offsets: np.ndarray

    def __call__(self, logits: Any) -> Any:
        return logits * self.scale + self.offsets


def identity(classes: int) -> Rebalancing:
    return Rebalancing(np.array(1, np.float32), np.zeros(classes, np.float32))


def with_tau(logits: np.ndarray, labels: np.ndarray, class_counts: np.ndarray) -> Rebalancing:
    """The one with the highest class-balanced likelihood."""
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


def fit(
    logits: np.ndarray, labels: np.ndarray, class_counts: np.ndarray, rebalance: bool
) -> Rebalancing:
    if not len(labels):
        return identity(len(class_counts))
    return with_tau(logits, labels, class_counts) if rebalance else temperature(logits, labels)
