"""A classifier on fixed features that needs no training: class means, after whitening."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_SCALE = 20.0  # of a cosine, as a logit
_SHRINKAGE = 1.0  # added to each variance within the classes, in units of their mean
_OUTLIER_WEIGHT = 2.0
_OUTLIER_PROTOTYPES = 256
# In logits: for lying 1% farther than any known image, 2. With no ceiling, one stray among the
# held-out images would loosen its whole class's threshold.
_STEEPNESS, _MOST_PENALTY = 200.0, 30.0
_BLOCK = 4096


def _squared(x: Any) -> Any:
    return (x * x).sum(axis=-1, keepdims=True)


def unit(x: Any) -> Any:
    return x / (_squared(x) + 1e-12) ** 0.5


def _likeness(z: Any, means: Any, spreads: Any) -> Any:
    """The cosine to each mean, less the log of the distance from it. Each alone does worse."""
    products, lengths = z @ means.T, _squared(means).T
    cosines = products / (_squared(z) * lengths + 1e-12) ** 0.5
    distances = abs(_squared(z) - 2 * products + lengths) / spreads
    return _SCALE * (cosines * spreads**0.5 - z.__array_namespace__().log(distances + 0.02) / 2)


class Extra(NamedTuple):
    """Unlabelled rows to learn from."""

    features: np.ndarray
    joining: np.ndarray  # the rows that join a class
    labels: np.ndarray
    strangers: np.ndarray  # the rows that join the outliers
    clusters: np.ndarray


class Discriminant(NamedTuple):
    """Its methods take NumPy or JAX arrays."""

    mean: Any  # (D,), and the next: they standardise the features
    deviation: Any
    centre: Any  # (D,): the mean of the class means, after l2 normalisation
    whitening: Any  # (D, D): after it, an image lies about 1 from its class's mean
    means: Any  # (K, D), whitened
    spreads: Any  # (K,): 1 + 1/n, since a new image lies further from the mean of only n
    outlier_means: Any  # (M, D), perhaps with no row
    raw_means: Any  # (K, D), of the features less `mean`
    radius: Any  # how far from those a known image may lie
    outlier_spreads: Any  # (M,)

    def whitened(self, features: Any) -> Any:
        return (unit((features - self.mean) / self.deviation) - self.centre) @ self.whitening

    def _penalty(self, features: Any) -> Any:
        """For lying far from every class. Normalising hides that, most of all with few images."""
        x = features - self.mean
        squares = abs(_squared(x) - 2 * x @ self.raw_means.T + _squared(self.raw_means).T)
        excess = (squares / self.spreads).min(axis=-1, keepdims=True) ** 0.5 / self.radius - 1
        return (_STEEPNESS * excess).clip(0, _MOST_PENALTY)

    def __call__(self, features: Any) -> Any:
        """(N, K) logits, or (N, K+1) with the likeness to the nearest outliers last."""
        z = self.whitened(features)
        logits = _likeness(z, self.means, self.spreads) - self._penalty(features)
        if not len(self.outlier_means):
            return logits
        nearest = _likeness(z, self.outlier_means, self.outlier_spreads).max(axis=-1, keepdims=True)
        return z.__array_namespace__().concat([logits, nearest], axis=-1)


def score(logits: Any, classes: int) -> Any:
    """Larger for an image that is like no class, and more so if it is more like the outliers."""
    best = logits[:, :classes].max(axis=-1)
    if logits.shape[1] == classes:
        return -best
    lead = logits[:, classes] - best
    return _OUTLIER_WEIGHT * (lead + abs(lead)) / 2 - best


def blocks(count: int) -> Iterator[slice]:
    """So that no copy of all the features, and no table of all their logits, is ever made."""
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def _prototypes(z: np.ndarray) -> np.ndarray:
    if len(z) <= _OUTLIER_PROTOTYPES:
        return z
    from sklearn.cluster import MiniBatchKMeans

    return MiniBatchKMeans(_OUTLIER_PROTOTYPES, random_state=0).fit(z).cluster_centers_


def _radius(features: np.ndarray, labels: np.ndarray, means: np.ndarray) -> float:
    """The farthest image from its class's mean, or Student's 99% bound if that is farther."""
    from scipy.special import stdtrit

    squares = np.concatenate(
        [_squared(features[b] - means[labels[b]])[:, 0] for b in blocks(len(labels))]
    )
    sizes = np.bincount(labels)[labels]
    distances = np.sqrt(squares[sizes > 1] / (1 - 1 / sizes[sizes > 1]))  # each pulled its own mean
    if (count := len(distances)) < 3 or not distances.any():
        return np.inf
    spread = stdtrit(count - 1, 0.99) * distances.std(ddof=1) * (1 + 1 / count) ** 0.5
    # A large set rejects such images without this, and its odd groups should not pay for it.
    return max(distances.max(), distances.mean() + spread) * (1 + count / 1000)


def fit(
    features: np.ndarray,
    labels: np.ndarray,
    outliers: np.ndarray | None = None,
    extra: Extra | None = None,
) -> Discriminant:
    """`labels` must hold every class from 0 up. Each statistic is class-balanced."""
    from scipy import linalg, sparse

    if extra:
        features = np.vstack([features, extra.features[extra.joining]], dtype=features.dtype)
        labels = np.append(labels, extra.labels)
    sizes, (count, width) = np.bincount(labels), features.shape
    weights = (1 / (len(sizes) * sizes[labels])).astype(features.dtype)
    mean = sum(weights[b] @ features[b] for b in blocks(count))
    variance = sum(weights[b] @ np.square(features[b] - mean) for b in blocks(count))
    deviation = np.sqrt(variance + 1e-6 * np.mean(variance) + 1e-20)
    members = sparse.csc_array((weights * len(sizes), (labels, np.arange(count))))
    means: Any = sum(members[:, b] @ unit((features[b] - mean) / deviation) for b in blocks(count))
    within = np.eye(width, dtype=features.dtype) * (1e-6 / width)  # classes of one image have none
    for rows in blocks(count):
        residuals = unit((features[rows] - mean) / deviation) - means[labels[rows]]
        residuals *= weights[rows, None] ** 0.5
        within += residuals.T @ residuals
    added, centre = _SHRINKAGE * np.trace(within) / width, means.mean(axis=0)
    within[np.diag_indices(width)] += added
    factor = linalg.cholesky(within.T, overwrite_a=True, check_finite=False)
    whitening = linalg.get_lapack_funcs("trtri", [factor])(factor, overwrite_c=True)[0]
    whitening /= np.sqrt(
        width - added * np.square(whitening).sum(dtype=float)
    )  # the whitened variance
    classes = (means - centre) @ whitening, 1 + 1 / sizes
    raw: Any = sum(members[:, b] @ features[b] for b in blocks(count))
    far = raw - mean, [_radius(features, labels, raw)]
    head = Discriminant(
        mean, deviation, centre, whitening, *classes, np.zeros((0, width)), *far, []
    )
    if outliers is not None and len(outliers):
        prototypes = _prototypes(head.whitened(outliers))
        head = head._replace(outlier_means=prototypes, outlier_spreads=np.ones(len(prototypes)))
    if extra and len(extra.strangers):
        _, own, sizes = np.unique(extra.clusters, return_inverse=True, return_counts=True)
        members = sparse.csr_array((1 / sizes[own], (own, np.arange(len(own)))))
        found = members @ unit((extra.features[extra.strangers] - mean) / deviation) - centre
        head = head._replace(
            outlier_means=np.vstack(
                [head.outlier_means, found.astype(whitening.dtype) @ whitening]
            ),
            outlier_spreads=np.append(head.outlier_spreads, 1 + 1 / sizes),
        )
    return Discriminant(*(np.ascontiguousarray(x, features.dtype) for x in head))
