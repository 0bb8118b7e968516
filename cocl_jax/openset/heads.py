"""A head on features, and how it does on rows and on whole classes that it has not seen."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from cocl_jax.detectors import Detector
from cocl_jax.detectors.of_logits import MethodScore
from cocl_jax.metrics import wilson
from cocl_jax.openset import discriminant, folds, p_values
from cocl_jax.support import partition

_TRAINING_SAMPLE, _FEWEST_OF_A_CLASS = 2000, 20
_MOST_LOGITS = 4_000_000  # beyond that, a sample of each class is scored out of fold
FEWEST_CLASSES, FEWEST_IMAGES = 3, 5
_TURNS, _MOST_CLASSES, _FOLDS = 10, 200, 4
_MOST_IMAGES = 10_000
_NEW_CLASSES = 2  # the range is for an unknown set of so few, and so is wide enough for more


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
    if isinstance(detector, MethodScore):  # it builds on the discriminant's score instead
        own = functools.partial(discriminant.score, classes=len(fitted.means))
        detector = detector.replace(of_logits=own)
    head = Head(fitted, detector)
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


def _turn(rows: Labelled, fitted: Any, acceptance: float, classes: Any, turn: int) -> Iterator[Any]:
    """For each of these classes as the unknown one: the AUROC, and the fraction rejected."""
    known = rows.take(~np.isin(rows.labels, classes))
    known = known._replace(labels=np.unique(known.labels, return_inverse=True)[1])
    if not (masks := folds.split(known.labels, known.groups, _FOLDS)):
        return
    rest, tested = known.take(~masks[turn % len(masks)]), known.take(masks[turn % len(masks)])
    head = fitted(rest.features, rest.labels)
    counts = np.bincount(rest.labels)
    scores, logits = head(tested.features)
    scored = p_values.Scores(scores, logits[:, : len(counts)], tested.labels, counts, tested.groups)
    reference = p_values.fit(scored)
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
    least = wilson(mean / 100, groups)
    low, high = np.clip([min(mean - half, least[0]), max(mean + half, least[1])], 0, 100).tolist()
    return {"mean": float(mean), "low": low, "high": high}


def novelty_estimate(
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

    trial = functools.partial(_turn, rows, lambda x, y: fit(x, y, outliers, detector), acceptance)
    results = folds.each(lambda n: [*trial(turns[n], n)], range(len(turns)), count)
    found = 100 * np.array([x for each in results for x in each])
    if len(found) < FEWEST_CLASSES:
        return None
    groups = len(np.unique(rows.groups[np.isin(rows.labels, classes)]))
    auroc, rejected = (_range(column, groups) for column in found.T)
    can_reject = not np.isnan(found[:, 1]).any()
    return {"classes": len(found), "auroc": auroc, "rejected": rejected if can_reject else None}
