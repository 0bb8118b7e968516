"""Calibration, and scores of how unfamiliar an image is. Larger always means more unfamiliar.

A score takes (..., K) logits or (N, D) features, and gives one number for each row.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from cocl_jax.errors import UserError
from cocl_jax.losses import l2_normalize


def calibrated_logits(logits: ArrayLike, class_counts: ArrayLike, tau: float = 1.0) -> Array:
    """Logit adjustment: subtracts `tau * log(prior)` from each known class's logit.

    Args:
        logits: (..., K), or (..., K+1) with an outlier class, which is left as it is.
        class_counts: (K,) training images in each class.
        tau: 1 undoes the prior after training; -1 adds it, for use inside a loss.

    >>> calibrated_logits(jnp.zeros(3), jnp.array([1, 1])).round(2)  # log 2
    Array([0.69, 0.69, 0.  ], dtype=float32)
    """
    logits, counts = jnp.asarray(logits), jnp.asarray(class_counts, jnp.float32)
    extra = logits.shape[-1] - len(counts)
    if extra not in (0, 1):
        raise UserError(
            f"{logits.shape[-1]} logits do not fit {len(counts)} class counts. "
            "Give one count for each known class, and none for the outlier class."
        )
    return logits - tau * jnp.pad(jnp.log(counts / counts.sum()), (0, extra))


def calibrated_probabilities(logits: ArrayLike, class_counts: ArrayLike, tau: float = 1.0) -> Array:
    """Eq. 8: the softmax of `calibrated_logits`. It is also `cocl_jax.calibrated_probabilities`.

    Args:
        logits: (..., K+1).
        class_counts: (K,) training images in each class.
        tau: the strength of the calibration.

    Returns:
        (..., K+1). The class is the largest of the first K; the last is that of an outlier.

    >>> p = calibrated_probabilities(jnp.zeros(3), jnp.array([3, 1]))  # 4/3 : 4 : 1
    >>> [round(float(x), 3) for x in p]
    [0.211, 0.632, 0.158]
    """
    return jax.nn.softmax(calibrated_logits(logits, class_counts, tau))


def energy(logits: Array) -> Array:
    """`-logsumexp(logits)`, spelt out in operations that every export format has."""
    top = jax.lax.stop_gradient(logits.max(axis=-1))
    return -top - jnp.log(jnp.exp(logits - top[..., None]).sum(axis=-1))


def outlier_log_odds(logits: Array) -> Array:
    """COCL's score, of (..., K+1) logits. It ranks as the last one's probability, unsaturated.

    >>> round(float(outlier_log_odds(jnp.zeros(3))), 3)  # odds of 1 to 2
    -0.693
    """
    return logits[..., -1] + energy(logits[..., :-1])


def max_logit(logits: Array) -> Array:
    """The negative of the largest logit."""
    return -logits.max(axis=-1)


def max_softmax(logits: Array) -> Array:
    """The log-odds against the likeliest class. It ranks as `-max(softmax)`, and never saturates.

    >>> round(float(max_softmax(jnp.array([0.0, 50.0]))), 3)
    -50.0
    """
    is_top = jnp.arange(logits.shape[-1]) == logits.argmax(axis=-1)[..., None]
    return max_logit(logits) - energy(jnp.where(is_top, -1e30, logits))


def class_means(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean l2-normalised feature of each class that has an image, in rising order of label."""
    unit = np.asarray(l2_normalize(features))
    return np.stack([unit[labels == label].mean(axis=0) for label in np.unique(labels)])


def cosine_distance(features: Array, means: Array, allowances: ArrayLike = 0.0) -> Array:
    """One less the cosine to the nearest of (K, D) means. Each is nearer by its allowance."""
    cosines = jnp.matmul(l2_normalize(features), l2_normalize(means).T, precision="highest")
    return 1 - (cosines + allowances).max(axis=-1)


def fit_gaussians(
    features: np.ndarray, labels: np.ndarray, ridge: float = 1e-5
) -> tuple[np.ndarray, np.ndarray]:
    """Fits a Gaussian to each class's l2-normalised features, with one covariance for all.

    It gives the (K, D) means, and a (D, D) whitening. `ridge` is added to each variance.
    """
    means, index = class_means(features, labels), np.unique(labels, return_inverse=True)[1]
    centred = np.asarray(l2_normalize(features), np.float64) - means[index]
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    whitening = axes / np.sqrt(np.maximum(variances, 0) + ridge)
    return means.astype(np.float32), whitening.astype(np.float32)


def _squared_distances(rows: Array, others: Array) -> Array:
    products = jnp.matmul(rows, others.T, precision="highest")
    return jnp.square(rows).sum(axis=-1, keepdims=True) - 2 * products + (others**2).sum(axis=-1)


def mahalanobis(features: Array, means: Array, whitening: Array) -> Array:
    """The squared distance to the nearest class of `fit_gaussians`."""
    # Whitened features lie far from the origin, where float32 would lose their differences.
    centre = means.mean(axis=0)
    rows = jnp.matmul(l2_normalize(features) - centre, whitening, precision="highest")
    classes = jnp.matmul(means - centre, whitening, precision="highest")
    return _squared_distances(rows, classes).min(axis=-1)


def knn(features: Array, training_features: Array, k: int) -> Array:
    """The squared distance to the k-th nearest (or else farthest) l2-normalised feature."""
    distances = _squared_distances(l2_normalize(features), l2_normalize(training_features))
    return -jax.lax.top_k(-distances, min(k, len(training_features)))[0][:, -1]
