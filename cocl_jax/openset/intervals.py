"""95% intervals for the rates that a run reports, in percent."""

import numpy as np

from cocl_jax.support import partition

_Z = 1.96


def wilson(rate: float, count: float) -> list[float]:
    """Wilson's interval for a fraction of `count` independent trials.

    >>> [round(x, 1) for x in wilson(0.9, 20)]
    [69.9, 97.2]
    """
    half = _Z * (rate * (1 - rate) / count + _Z**2 / (4 * count**2)) ** 0.5
    ends = (rate + _Z**2 / (2 * count) + np.array([-half, half])) / (1 + _Z**2 / count)
    return (100 * ends.clip(0, 1)).tolist()


def effective_count(
    labels: np.ndarray, groups: np.ndarray | None, class_weights: np.ndarray
) -> float:
    """The independent images that a weighted mean of class rates is worth. A group is one."""
    units = partition.groups_by_class(labels, groups, len(class_weights))
    weights = class_weights[units > 0]
    return float(weights.sum() ** 2 / (weights**2 / units[units > 0]).sum())


def auroc(area: float, known: int, unknown: int) -> list[float]:
    """Wilson's, on as many trials as give the variance of Hanley and McNeil (1982)."""
    others = (unknown - 1) * (1 - area) / (2 - area) + (known - 1) * area / (1 + area)
    return wilson(area, known * unknown / (1 + others))


def calibration_error(confidence: np.ndarray, is_right: np.ndarray, labels: np.ndarray) -> float:
    """How far confidence is from accuracy, class-balanced and over ten bins."""
    weights, bins = 1 / np.bincount(labels)[labels], np.minimum(10 * confidence, 9).astype(int)
    gaps = np.bincount(bins, weights * (confidence - is_right))
    return 100 * float(np.abs(gaps).sum() / weights.sum())
