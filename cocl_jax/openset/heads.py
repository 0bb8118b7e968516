"""A head that is fitted on features: the discriminant's logits, and a detector's score."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.detectors import Detector
from cocl_jax.detectors.of_logits import MethodScore
from cocl_jax.openset import discriminant, folds
from cocl_jax.support import partition

_TRAINING_SAMPLE, _FEWEST_OF_A_CLASS = 2000, 20
_MOST_LOGITS = 4_000_000  # beyond that, a sample of each class is scored out of fold


def with_own_score(detector: Detector, classes: int) -> Detector:
    """A detector that builds on a method's score takes the discriminant's instead."""
    own = functools.partial(discriminant.score, classes=classes)
    return detector.replace(of_logits=own) if isinstance(detector, MethodScore) else detector


def training_rows(detector: Detector, labels: np.ndarray, classes: int) -> np.ndarray:
    """Those that a detector is fitted on: a sample of each class, where that will do."""
    if detector.needs_all_training:
        return np.arange(len(labels))
    each = max(_TRAINING_SAMPLE // classes, _FEWEST_OF_A_CLASS)
    return partition.rows_of_each_class(labels, each)


class Labelled(NamedTuple):
    features: np.ndarray
    labels: np.ndarray
    groups: np.ndarray

    def take(self, rows: np.ndarray) -> "Labelled":
        return Labelled(*(column[rows] for column in self))


class HeldOut(NamedTuple):
    """Rows as a head scored them that was not fitted on them."""

    rows: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    scores: np.ndarray
    logits: np.ndarray

    def take(self, rows: np.ndarray) -> "HeldOut":
        return HeldOut(*(column[rows] for column in self))


class Head(NamedTuple):
    discriminant: discriminant.Discriminant
    detector: Detector

    def _seen(self, logits: np.ndarray) -> np.ndarray:
        """Only the discriminant's own score knows what to do with the outliers' logit."""
        is_own = isinstance(self.detector, MethodScore)
        return logits if is_own else logits[:, : len(self.discriminant.means)]

    def __call__(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N,) OOD scores, and the logits, with the outliers' last if there are any."""
        logits = self.discriminant(features)
        if type(self.detector) is MethodScore:  # in NumPy, so that no fold has to compile it
            return discriminant.score(logits, len(self.discriminant.means)), logits
        return np.asarray(self.detector.score(features, self._seen(logits))), logits


def fit(
    features: np.ndarray,
    labels: np.ndarray,
    outliers: np.ndarray,
    detector: Detector,
    extra: discriminant.Extra | None = None,
) -> Head:
    fitted = discriminant.fit(features, labels, outliers, extra)
    head = Head(fitted, with_own_score(detector, len(fitted.means)))
    if not detector.arrays:
        return head
    rows = training_rows(detector, labels, len(fitted.means))
    logits = head._seen(fitted(features[rows]))
    return Head(fitted, head.detector.fit(features[rows], logits, labels[rows]))


def with_folds(
    rows: Labelled, outliers: np.ndarray, detector: Detector, extras: Sequence[Any] = ()
) -> tuple[Head, HeldOut]:
    """A head on all the rows, and each row as a head scored it that had not seen its group."""
    x, labels, groups = rows
    masks, classes, wanted = folds.split(labels, groups), labels.max() + 1, np.arange(len(x))
    extras = extras or [None] * (len(masks) + 1)
    if len(x) * classes > _MOST_LOGITS:
        wanted = partition.rows_of_each_class(labels, max(1, _MOST_LOGITS // classes**2))

    def fold(number: int) -> tuple[np.ndarray, ...]:
        rest, own = ~masks[number], wanted[masks[number][wanted]]
        scores, logits = fit(x[rest], labels[rest], outliers, detector, extras[number])(x[own])
        return own, scores, logits[:, :classes]

    nothing = wanted[:0], x[:0, 0], np.zeros((0, classes), x.dtype)
    pieces = folds.each(fold, range(len(masks)), len(x))
    own, scores, logits = map(np.concatenate, zip(nothing, *pieces, strict=True))
    held_out = HeldOut(own, labels[own], groups[own], scores, logits).take(np.argsort(own))
    return fit(x, labels, outliers, detector, extras[-1]), held_out
