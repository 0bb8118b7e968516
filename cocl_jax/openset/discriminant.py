"""A classifier on fixed features that needs no training: class means, after whitening."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.spatial.distance import squareform

from cocl_jax.openset import constants

_OUTLIER_PROTOTYPES = 256
_BLOCK = 4096


def _squared(x: Any) -> Any:
    return (x * x).sum(axis=-1, keepdims=True)


def unit(x: Any) -> Any:
    return x / (_squared(x) + 1e-12) ** 0.5


def cosine_distances(x: np.ndarray) -> np.ndarray:
    """Of every pair of rows, in SciPy's condensed form."""
    z = unit(x)
    return squareform(1 - z @ z.T, checks=False).clip(0)


def squared_distances(x: Any, means: Any) -> Any:
    return abs(_squared(x) - 2 * (x @ means.T) + _squared(means).T)


def _likeness(z: Any, means: Any, spreads: Any) -> Any:
    """The cosine to each mean, less the log of the distance from it. Each alone does worse."""
    products, lengths = z @ means.T, _squared(means).T
    cosines = products / (_squared(z) * lengths + 1e-12) ** 0.5
    distances = abs(_squared(z) - 2 * products + lengths) / spreads
    logs = z.__array_namespace__().log(distances + 0.02)
    return constants.COSINE_SCALE * (cosines * spreads**0.5 - constants.DISTANCE_WEIGHT * logs)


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
    radius: Any  # (K,): how far from those a known image may lie
    outlier_spreads: Any  # (M,)

    def whitened(self, features: Any) -> Any:
        return (unit((features - self.mean) / self.deviation) - self.centre) @ self.whitening

    def _penalty(self, features: Any) -> Any:
        """For lying far from every class. Normalising hides that, most of all with few images."""
        squares = squared_distances(features - self.mean, self.raw_means) / self.spreads
        excess = (squares**0.5 / self.radius).min(axis=-1, keepdims=True) - 1
        return (constants.FAR_STEEPNESS * excess).clip(0, constants.FAR_PENALTY)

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
    return constants.OUTLIER_WEIGHT * lead.clip(0) - best


def blocks(count: int) -> Iterator[slice]:
    """So that no copy of all the features, and no table of all their logits, is ever made."""
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))


def _prototypes(z: np.ndarray) -> np.ndarray:
    if len(z) <= _OUTLIER_PROTOTYPES:
        return z
    from sklearn.cluster import MiniBatchKMeans

    return MiniBatchKMeans(_OUTLIER_PROTOTYPES, random_state=0).fit(z).cluster_centers_


def distances(features: np.ndarray, labels: np.ndarray, means: np.ndarray) -> tuple[Any, Any]:
    """How far each row lies from the rest of its class, and each class's radius.

    The radius rests on quantiles, so that no single row can widen it.
    """
    sizes = np.bincount(labels)
    offsets = (means[labels[b]] - features[b] for b in blocks(len(labels)))
    squares = [np.vecdot(x, x) for x in offsets]
    found = np.sqrt(np.concatenate(squares) * (sizes / np.maximum(sizes - 1, 1))[labels])
    usable = np.sort(found[sizes[labels] > 1])[:-1]
    if len(usable) < 3 or not (median := np.median(usable)):
        return found, np.full(len(sizes), np.inf)
    lead = np.quantile(usable, 0.95) / median - 1
    own = ndimage.median(found, labels, range(len(sizes)))
    wider = (own - median).clip(0) * sizes / (sizes + constants.HALF_WEIGHT_GROUPS)
    return found, (median + wider) * (1 + constants.RADIUS * lead)


def class_means(x: np.ndarray, labels: np.ndarray, change: Any = np.asarray) -> np.ndarray:
    """Of `change` of the rows."""
    shares = (1 / np.bincount(labels)[labels]).astype(x.dtype)
    members = sparse.csc_array((shares, (labels, np.arange(len(x)))))
    return np.sum([members[:, b] @ change(x[b]) for b in blocks(len(x))], axis=0)


def _whitening(within: np.ndarray) -> np.ndarray:
    """Of a covariance, which it overwrites. The whitened variances add up to 1."""
    width = len(within)
    added = constants.SHRINKAGE * np.trace(within) / width
    within[np.diag_indices(width)] += added
    factor = linalg.cholesky(within.T, overwrite_a=True, check_finite=False)
    inverse = linalg.get_lapack_funcs("trtri", [factor])(factor, overwrite_c=True)[0]
    inverse /= np.sqrt(width - added * np.square(inverse).sum(dtype=float))
    return inverse


def fit(
    features: np.ndarray, labels: np.ndarray, outliers: Any = (), extra: Extra | None = None
) -> Discriminant:
    """`labels` must hold every class from 0 up. Each statistic is class-balanced."""
    if extra:
        features = np.vstack([features, extra.features[extra.joining]], dtype=features.dtype)
        labels = np.append(labels, extra.labels)
    sizes, (count, width) = np.bincount(labels), features.shape
    weights = (1 / (len(sizes) * sizes[labels])).astype(features.dtype)
    raw_means = class_means(features, labels)
    mean = raw_means.mean(axis=0)
    variance = sum(weights[b] @ np.square(features[b] - mean) for b in blocks(count))
    deviation = np.sqrt(variance + 1e-6 * np.mean(variance) + 1e-20)

    def normalized(x: np.ndarray) -> np.ndarray:
        z = (x - mean) / deviation
        return np.divide(z, np.sqrt(np.vecdot(z, z) + 1e-12)[:, None], out=z)

    means = class_means(features, labels, normalized)
    within = np.eye(width, dtype=features.dtype) * (1e-6 / width)  # classes of one image have none
    for rows in blocks(count):
        residuals = (normalized(features[rows]) - means[labels[rows]]) * weights[rows, None] ** 0.5
        within += residuals.T @ residuals
    centre, whitening = means.mean(axis=0), _whitening(within)

    others, spreads = np.zeros((0, width)), np.zeros(0)
    if len(outliers):
        others = _prototypes((normalized(outliers) - centre) @ whitening)
        spreads = np.ones(len(others))
    if extra and len(extra.strangers):
        _, own, members = np.unique(extra.clusters, return_inverse=True, return_counts=True)
        found = class_means(extra.features[extra.strangers], own, normalized)
        others = np.vstack([others, (found - centre).astype(whitening.dtype) @ whitening])
        spreads = np.append(spreads, 1 + 1 / members)
    classes = (means - centre) @ whitening, 1 + 1 / sizes
    far = raw_means - mean, distances(features, labels, raw_means)[1]
    parts = mean, deviation, centre, whitening, *classes, others, *far, spreads
    return Discriminant(*(np.ascontiguousarray(x, features.dtype) for x in parts))
