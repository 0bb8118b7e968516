"""Detection and accuracy figures and their 95% intervals, in percent."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cocl_jax.errors import UserError
from cocl_jax.priors import accuracy_groups
from cocl_jax.support import partition

_Z = 1.96


class OodMetrics(NamedTuple):
    auroc: float
    ap_in: float
    ap_out: float
    fpr95: float  # OOD images accepted when 95% of known images are
    fpr95_ood_positive: float  # known images rejected when 95% of OOD images are


def _fraction_within_95(reference: np.ndarray, others: np.ndarray) -> float:
    threshold = np.sort(reference)[math.ceil(95 * len(reference) / 100) - 1]
    return float(np.mean(others <= threshold))


def ood_metrics(id_scores: ArrayLike, ood_scores: ArrayLike) -> OodMetrics:
    """How well scores, larger for out-of-distribution images, tell two sets apart.

    Args:
        id_scores: (N,), of known images.
        ood_scores: (M,), of unknown ones.

    Returns:
        A named tuple of `auroc`, `ap_in`, `ap_out`, `fpr95` and `fpr95_ood_positive`, in percent.

    >>> metrics = ood_metrics([1, 2, 4], [3])
    >>> round(metrics.ap_in, 1), metrics.ap_out
    (91.7, 50.0)
    """
    from sklearn.metrics import average_precision_score, roc_auc_score  # slow to import

    known, unknown = (np.asarray(x, np.float64).ravel() for x in (id_scores, ood_scores))
    scores = np.concatenate([known, unknown])
    if not (len(known) and len(unknown) and np.isfinite(scores).all()):
        raise UserError("ood_metrics needs at least one score on each side, and only finite ones.")
    is_ood = np.arange(len(scores)) >= len(known)
    fractions = (
        roc_auc_score(is_ood, scores),
        average_precision_score(~is_ood, -scores),
        average_precision_score(is_ood, scores),
        _fraction_within_95(known, unknown),
        _fraction_within_95(-unknown, -known),
    )
    return OodMetrics(*(100 * float(fraction) for fraction in fractions))


def mean_by_class(values: np.ndarray, labels: np.ndarray, num_classes: int) -> np.ndarray:
    """The mean of `values` in each class; NaN for a class with no image."""
    sizes = np.bincount(labels, minlength=num_classes)
    return np.bincount(labels, values, num_classes) / np.where(sizes, sizes, np.nan)


def rate_by_group(
    holds: np.ndarray, labels: np.ndarray, class_counts: ArrayLike
) -> dict[str, float | None]:
    """How often `holds` is true: over all images, and as the mean of each group's classes."""
    by_class = 100 * mean_by_class(holds, labels, np.size(class_counts))
    rates: dict[str, float | None] = {"all": 100 * float(np.mean(holds))}
    for group, members in accuracy_groups(class_counts).items():
        tested = by_class[members & ~np.isnan(by_class)]
        rates[group] = float(tested.mean()) if len(tested) else None
    return rates


def wilson(rate: float, count: float) -> list[float]:
    """Wilson's interval for a fraction of `count` independent trials.

    >>> [round(x, 1) for x in wilson(0.9, 20)]
    [69.9, 97.2]
    """
    half = _Z * (rate * (1 - rate) / count + _Z**2 / (4 * count**2)) ** 0.5
    ends = (rate + _Z**2 / (2 * count) + np.array([-half, half])) / (1 + _Z**2 / count)
    return (100 * ends.clip(0, 1)).tolist()


def effective_count(labels: np.ndarray, groups: np.ndarray | None, shares: np.ndarray) -> float:
    """The independent images that a weighted mean of class rates is worth. A group is one."""
    units = partition.groups_by_class(labels, groups, len(shares))
    weights = shares[units > 0]
    return float(weights.sum() ** 2 / (weights**2 / units[units > 0]).sum())


def auroc_interval(area: float, known: int, unknown: int) -> list[float]:
    """Wilson's, on as many trials as give the variance of Hanley and McNeil (1982)."""
    others = (unknown - 1) * (1 - area) / (2 - area) + (known - 1) * area / (1 + area)
    return wilson(area, known * unknown / (1 + others))


def calibration_error(confidence: np.ndarray, is_right: np.ndarray, labels: np.ndarray) -> float:
    """How far confidence is from accuracy, class-balanced and over ten bins."""
    weights, bins = 1 / np.bincount(labels)[labels], np.minimum(10 * confidence, 9).astype(int)
    gaps = np.bincount(bins, weights * (confidence - is_right))
    return 100 * float(np.abs(gaps).sum() / weights.sum())
