"""Tests whether a batch's p-values are lower than those of known images of the same classes.

The p-values of one class alone are not uniform, since some classes look more alike than others.
So a batch is compared with what its own mix of classes gave when they were held out.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from cocl_jax.support import partition

FEWEST = 20
_ALARM = 0.001
_LEAST = 0.3  # a smaller change of the statistic is no drift, however large the batch
_WEIGHTS = np.array([1.0, 4.0])  # of its two parts, which then sum to about -2 log p
_CORRELATIONS = np.array([[1, 0.47], [0.47, 1]])  # of those, for uniform p-values


class Drift(NamedTuple):
    """Whether some images look less familiar than known ones should.

    Attributes:
        is_found: whether the test's p-value is under 0.001, and the change is not tiny.
        p_value: how often known images would look as unfamiliar, whatever their mix of classes.
        images: how many were tested. Under 20, drift is never found.
        median: the median of their own p-values. For known images it is about 0.5.
    """

    is_found: bool
    p_value: float
    images: int
    median: float

    def __str__(self) -> str:
        if not self.is_found:
            return f"No drift was found in {self.images} images."
        return (
            f"Drift: these {self.images} images look less familiar than known ones do. Their "
            f"median p-value is {self.median:.2f}, where about 0.5 is usual. That means new "
            "classes, or a new camera, light, place or season. Label a few of them with "
            "`cocl review --budget=30`, and then run `cocl adapt`."
        )


class Baseline(NamedTuple):
    """For each class and each of the two statistics, what held-out images gave."""

    means: Any
    variances: Any  # of those means
    spreads: Any  # (2,): the variance between the images of one class


def _statistics(p: np.ndarray) -> np.ndarray:
    """Normal scores, which any shift moves, and the lowest twentieth, which a few strangers do."""
    return np.stack([-ndtri(p.clip(0.005, 0.995)), p <= 0.05], axis=1)


def baseline(p: np.ndarray, labels: np.ndarray, groups: Any, classes: int) -> Baseline:
    """From held-out images' p-values and best classes."""
    values, units = _statistics(p), partition.groups_by_class(labels, groups, classes)[:, None]
    sums = np.stack([np.bincount(labels, x, classes) for x in values.T], axis=1)
    means = sums / np.bincount(labels, minlength=classes).clip(1)[:, None]
    seen = means[units[:, 0] > 0]
    spreads = np.square(values - means[labels]).sum(axis=0) / max(len(p) - len(seen), 1)
    spreads = np.maximum(spreads, [0.3, 0.05])
    # A class with few images leans on the others, as in a model with random effects.
    between = np.maximum(seen.var(axis=0), spreads / 4)
    variances = 1 / (1 / between + units / spreads)
    shrunk = variances * (seen.mean(axis=0) / between + means * units / spreads)
    return Baseline(*(np.float32(x) for x in (shrunk, variances, spreads)))


def test(p: np.ndarray, labels: np.ndarray, known: Baseline) -> Drift:
    """From the images' p-values and best classes."""
    if len(p) < FEWEST:
        return Drift(False, 1.0, len(p), float(np.median(p)) if len(p) else 0.5)
    shares = np.bincount(labels, minlength=len(known.means)) / len(p)
    excess = (_statistics(p).mean(axis=0) - shares @ known.means) @ _WEIGHTS
    # Twice, since the images that are given a class differ with the mix of classes.
    errors = _WEIGHTS * np.sqrt(known.spreads / len(p) + 2 * np.square(shares) @ known.variances)
    chance = float(ndtr(-excess / np.sqrt(errors @ _CORRELATIONS @ errors)))
    return Drift(bool(chance < _ALARM and excess > _LEAST), chance, len(p), float(np.median(p)))
