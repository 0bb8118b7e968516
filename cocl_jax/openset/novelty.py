"""Estimates how well unknown images would be stopped, by holding out whole classes in turn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cocl_jax.detectors import Detector
from cocl_jax.openset import folds, heads, intervals, p_values
from cocl_jax.openset.heads import Labelled
from cocl_jax.support import partition

FEWEST_CLASSES, FEWEST_IMAGES = 3, 5
_TURNS, _MOST_CLASSES, _FOLDS = 10, 200, 4
_MOST_IMAGES = 10_000
_NEW_CLASSES = 2  # the range is for an unknown set of so few, and so is wide enough for more


def _turn(
    rows: Labelled,
    outliers: np.ndarray,
    detector: Detector,
    acceptance: float,
    classes: np.ndarray,
    turn: int,
) -> Iterator[tuple[float, float]]:
    """For each of these classes as the unknown one: the AUROC, and the fraction rejected."""
    known = rows.take(~np.isin(rows.labels, classes))
    known = known._replace(labels=np.unique(known.labels, return_inverse=True)[1])
    if not (masks := folds.split(known.labels, known.groups, _FOLDS)):
        return
    rest, tested = known.take(~masks[turn % len(masks)]), known.take(masks[turn % len(masks)])
    head = heads.fit(rest.features, rest.labels, outliers, detector)
    counts = np.bincount(rest.labels)
    scores, logits = head(tested.features)
    reference = p_values.fit(scores, logits[:, : len(counts)], tested.labels, counts, tested.groups)
    order, can_reject = np.argsort(scores), len(scores) >= p_values.fewest(acceptance)
    below = np.append(0, np.cumsum(1 / np.bincount(tested.labels)[tested.labels[order]]))
    for label in classes:
        new, logits = head(rows.features[rows.labels == label])
        ranks = [np.searchsorted(scores[order], new, side) for side in ("left", "right")]
        p = reference.p_value(new, logits[:, : len(counts)])
        is_unknown = p_values.is_unknown(p, acceptance)
        yield below[ranks].mean() / below[-1], is_unknown.mean() if can_reject else np.nan


def _range(values: np.ndarray, groups: int) -> dict[str, float]:
    """An 80% prediction interval for the mean of a few new classes.

    Classes that happen to agree cannot make it narrower than so few `groups` allow.
    """
    count, mean = len(values), values.mean()
    half = stdtrit(count - 1, 0.9) * values.std(ddof=1) * (1 / count + 1 / _NEW_CLASSES) ** 0.5
    least = intervals.wilson(mean / 100, groups)
    low, high = np.clip([min(mean - half, least[0]), max(mean + half, least[1])], 0, 100).tolist()
    return {"mean": float(mean), "low": low, "high": high}


def estimate(
    rows: Labelled, outliers: np.ndarray, detector: Detector, acceptance: float
) -> dict[str, Any] | None:
    """In percent. None if there are too few classes."""
    if (count := len(rows.labels)) > _MOST_IMAGES:
        each = max(FEWEST_IMAGES, _MOST_IMAGES // (rows.labels.max() + 1))
        rows = rows.take(partition.rows_of_each_class(rows.labels, each))
    classes = np.flatnonzero(np.bincount(rows.labels) >= FEWEST_IMAGES)
    if len(classes) < FEWEST_CLASSES:
        return None
    classes = np.random.default_rng(0).permutation(classes)[:_MOST_CLASSES]
    turns = np.array_split(classes, min(_TURNS, len(classes)))

    def take_turn(turn: int) -> list[tuple[float, float]]:
        return [*_turn(rows, outliers, detector, acceptance, turns[turn], turn)]

    results = folds.each(take_turn, range(len(turns)), count)
    found = 100 * np.array([x for each in results for x in each])
    if len(found) < FEWEST_CLASSES:
        return None
    groups = len(np.unique(rows.groups[np.isin(rows.labels, classes)]))
    auroc, rejected = (_range(column, groups) for column in found.T)
    can_reject = not np.isnan(found[:, 1]).any()
    return {"classes": len(found), "auroc": auroc, "rejected": rejected if can_reject else None}
