"""Estimates how well unknown images would be stopped, by holding out whole classes in turn."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cocl_jax import detectors
from cocl_jax.classifier import fitting
from cocl_jax.classifier.decider import Decider
from cocl_jax.classifier.extractor import EncodedSet
from cocl_jax.evaluation import intervals
from cocl_jax.openset import folds, heads, p_values
from cocl_jax.support import partition

FEWEST_CLASSES, FEWEST_IMAGES = 3, 5
_TURNS = 10
_MOST_IMAGES = 10_000
_NEW_CLASSES = 2  # the range is for an unknown set of so few, and so is wide enough for more


def _without(part: EncodedSet, classes: np.ndarray) -> EncodedSet:
    images, outputs = part.take(~np.isin(part.images.labels, classes))
    kept, labels = np.unique(images.labels, return_inverse=True)
    names = tuple(images.class_names[label] for label in kept)
    return EncodedSet(dataclasses.replace(images, labels=labels, class_names=names), outputs)


def _turn(
    decider: Decider, sets: fitting.FittingSets, classes: np.ndarray, turn: int
) -> Iterator[tuple[float, float]]:
    """For each of these classes as the unknown one: the AUROC, and the fraction rejected."""
    known = _without(sets.train, classes)
    if not (masks := folds.split(known.images.labels, known.images.groups, 4)):
        return
    rest, (images, outputs) = (
        known.take(~masks[turn % len(masks)]),
        known.take(masks[turn % len(masks)]),
    )
    counts = rest.images.counts()
    outliers = sets.outliers.outputs.features if sets.outliers else None
    detector = detectors.get(decider.settings.score)
    head = heads.fit(rest.outputs.features, rest.images.labels, outliers, detector)
    scores, logits = head(outputs.features)
    reference = p_values.fit(scores, logits[:, : len(counts)], images.labels, counts, images.groups)
    order, acceptance = np.argsort(scores), decider.settings.acceptance
    below = np.append(0, np.cumsum(1 / images.counts()[images.labels[order]]))
    for label in classes:
        stranger = sets.train.take(sets.train.images.labels == label)
        new, logits = head(stranger.outputs.features)
        ranks = [np.searchsorted(scores[order], new, side) for side in ("left", "right")]
        p = reference.p_value(new, logits[:, : len(counts)])
        yield (
            below[ranks].mean() / below[-1],
            p_values.is_unknown(p, acceptance).mean()
            if len(scores) >= p_values.fewest(acceptance)
            else np.nan,
        )


def _range(values: np.ndarray, photos: int) -> dict[str, float]:
    """An 80% prediction interval for the mean of a few new classes.

    Classes that happen to agree cannot make it narrower than so few `photos` allow.
    """
    count, mean = len(values), values.mean()
    half = stdtrit(count - 1, 0.9) * values.std(ddof=1) * (1 / count + 1 / _NEW_CLASSES) ** 0.5
    least = intervals.wilson(mean / 100, photos)
    low, high = np.clip([min(mean - half, least[0]), max(mean + half, least[1])], 0, 100).tolist()
    return {"mean": float(mean), "low": low, "high": high}


def estimate(decider: Decider, sets: fitting.FittingSets) -> dict[str, Any] | None:
    """In percent, for a head that is fitted on features. None if there are too few classes."""
    labels, size = sets.train.images.labels, len(decider.class_counts)
    if len(labels) > _MOST_IMAGES:
        rows = partition.rows_of_each_class(labels, max(FEWEST_IMAGES, _MOST_IMAGES // size))
        sets = sets._replace(train=sets.train.take(rows))
    classes = np.flatnonzero(sets.train.images.counts() >= FEWEST_IMAGES)
    if len(classes) < FEWEST_CLASSES:
        return None
    classes = np.random.default_rng(0).permutation(classes)[: 20 * _TURNS]
    turns = np.array_split(classes, min(_TURNS, len(classes)))
    results = folds.each(
        lambda n: [*_turn(decider, sets, turns[n], n)], range(len(turns)), len(labels)
    )
    found = 100 * np.array([x for some in results for x in some])
    if len(found) < FEWEST_CLASSES:
        return None
    images = sets.train.images
    photos = images.take(np.isin(images.labels, classes)).photo_count()
    auroc, rejected = (_range(column, photos) for column in found.T)
    return {
        "classes": len(found),
        "auroc": auroc,
        "rejected": None if np.isnan(found[:, 1]).any() else rejected,
    }
