"""A head with its calibration, as a scikit-learn estimator. The `photos` config runs this one."""

import inspect
import numbers
import traceback
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from cocl_jax import detectors
from cocl_jax.errors import UserError, some
from cocl_jax.openset import calibration, discriminant, folds, heads
from cocl_jax.support import partition

_FLOATS = (np.float64, np.float32)
_MOST_LOGITS = 4_000_000  # beyond that, a sample of each class is scored out of fold


class Unseen(NamedTuple):
    """Rows as a head scored them that was not fitted on them."""

    rows: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    scores: np.ndarray
    logits: np.ndarray


def _numbered(groups: ArrayLike) -> np.ndarray:
    given = np.asarray(groups)
    return np.unique(given.astype(str) if given.dtype == object else given, return_inverse=True)[1]


class OpenSetClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier for long-tailed features that can also say "unknown".

    It is fitted on every row, and its p-values and probabilities are calibrated out of fold. Every
    class has the same weight, however few rows it has.

    Attributes:
        acceptance: the class-balanced fraction of known rows to accept.
        detector: the OOD score, by name or from `detectors.get`. The default is the head's own.
        rebalance: whether calibration may also favour rare classes, and so change predictions.
        outlier_label: rows with this label belong to none of the classes. This is the simplest way
            to pass outliers through a `Pipeline`.
        classes_: (K,) labels, after `fit`.

    >>> rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [90, 30, 6])
    >>> model = OpenSetClassifier().fit(np.eye(16)[y] + rng.normal(0, 0.1, (126, 16)), y)
    >>> model.predict(np.eye(16)[:3]).tolist(), model.is_unknown(np.eye(16)[:4]).tolist()
    ([0, 1, 2], [False, False, False, True])
    """

    __metadata_request__fit: ClassVar = {"groups": True, "outliers": True}

    def __init__(
        self,
        acceptance: float = 0.95,
        *,
        detector: str | detectors.Detector = "method",
        rebalance: bool = False,
        outlier_label: Any = None,
    ) -> None:
        self.acceptance = acceptance
        self.detector = detector
        self.rebalance = rebalance
        self.outlier_label = outlier_label

    def _checked_acceptance(self) -> float:
        if not (isinstance(self.acceptance, numbers.Real) and 0 < self.acceptance < 1):
            raise UserError(f"acceptance is {self.acceptance}, but must lie between 0 and 1.")
        return self.acceptance

    def _require_transformed_outliers(self) -> None:
        """A `Pipeline` passes them by its earlier steps, and only the call stack can tell."""
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            caller = frame.f_locals.get("self") if "sklearn" in frame.f_code.co_filename else None
            is_piped = isinstance(caller, Pipeline) and len(caller) > 1
            if is_piped and "outliers" not in (caller.transform_input or ()):  # type: ignore[union-attr]
                raise UserError(
                    "These outliers have skipped the Pipeline's earlier steps. Add them to X with "
                    "a label of their own, and name it as outlier_label. Or enable metadata "
                    "routing, and give the Pipeline transform_input=['outliers']."
                )

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        outliers: ArrayLike | None = None,
    ) -> Self:
        """Fits the head and its calibration.

        Args:
            X: (N, D) features, of many dimensions, as from a pretrained network.
            y: (N,) labels.
            groups: (N,). Rows of one site, patient or burst stay in one fold. By default,
                near-copies are found and kept together.
            outliers: (M, D) features of none of the classes, if you have any.
        """
        self._checked_acceptance()
        x, y = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(y)
        check_consistent_length(x, groups)
        others = x[:0]
        if outliers is not None:
            self._require_transformed_outliers()
            others = validate_data(self, outliers, reset=False)
        if self.outlier_label is not None:
            known = np.asarray(y) != self.outlier_label
            others, x, y = np.vstack([others, x[~known]]), x[known], np.asarray(y)[known]
            groups = None if groups is None else np.asarray(groups)[known]
        self.classes_, labels, self.class_counts_ = np.unique(
            y, return_inverse=True, return_counts=True
        )
        if (classes := len(self.classes_)) < 2:
            raise UserError("y has one class. Fitting needs at least two.")
        numbers = folds.groups_of(x, labels, None) if groups is None else _numbered(groups)
        if groups is not None and partition.groups_by_class(labels, numbers, 0).max() == 1:
            raise UserError(
                "Each class lies in one group, so no row can be held out. Add rows of other "
                "groups, at least 19 in all, or leave the groups out."
            )
        detector = detectors.get(self.detector) if isinstance(self.detector, str) else self.detector
        self.head_ = heads.fit(x, labels, others, detector)
        wanted = np.arange(len(x))
        if len(x) * classes > _MOST_LOGITS:
            wanted = partition.rows_of_each_class(labels, max(1, _MOST_LOGITS // classes**2))

        def fold(mask: np.ndarray) -> tuple[np.ndarray, ...]:
            rows = wanted[mask[wanted]]
            return rows, *heads.fit(x[~mask], labels[~mask], others, detector)(x[rows])

        pieces = folds.each(fold, folds.split(labels, numbers), len(x))
        nothing = wanted[:0], x[:0, 0], self.head_.discriminant(x[:0])
        rows, scores, logits = map(np.concatenate, zip(nothing, *pieces, strict=True))
        order = np.argsort(rows)
        found = Unseen(rows, labels[rows], numbers[rows], scores, logits)
        self.out_of_fold_ = Unseen(*(column[order] for column in found))
        return self._calibrated(self.out_of_fold_)

    def _calibrated(self, *parts: Unseen) -> Self:
        _, labels, groups, scores, logits = map(np.concatenate, zip(*parts, strict=True))
        counts = self.class_counts_
        self.calibration_ = calibration.fit(
            scores, logits[:, : len(counts)], labels, counts, groups, rebalance=self.rebalance
        )
        return self

    def calibrate(
        self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None, with_folds: bool = True
    ) -> Self:
        """Calibrates again with held-out rows. The head stays as it is.

        Args:
            X: (N, D) features that `fit` has not seen.
            y: (N,) labels, all of which `fit` has seen.
            groups: (N,), as in `fit`. By default, each row is a group.
            with_folds: whether the out-of-fold rows of `fit` count too. Turn it off if the network
                that made the features was trained on those rows.
        """
        check_is_fitted(self)
        x, y = validate_data(self, X, y, dtype=_FLOATS, reset=False)
        if len(new := np.setdiff1d(y, self.classes_)):
            raise UserError(f"fit has not seen the labels {some(map(str, new))}. Leave them out.")
        rows, folded = np.arange(len(x)), self.out_of_fold_
        numbers = (rows if groups is None else _numbered(groups)) + folded.groups.max(initial=0) + 1
        held_out = Unseen(rows, np.searchsorted(self.classes_, y), numbers, *self.head_(x))
        return self._calibrated(*[folded] * with_folds, held_out)

    def _of_each(self, X: ArrayLike, get: Callable[[np.ndarray, np.ndarray], Any]) -> np.ndarray:
        """`get(scores, logits of the known classes)`, for a block of rows at a time."""
        check_is_fitted(self)
        x, classes = validate_data(self, X, dtype=_FLOATS, reset=False), len(self.classes_)
        outputs = (self.head_(x[rows]) for rows in discriminant.blocks(len(x)))
        return np.concatenate([get(scores, logits[:, :classes]) for scores, logits in outputs])

    def _logits(self, X: ArrayLike) -> np.ndarray:
        return self._of_each(X, lambda _, logits: self.calibration_.rebalancing(logits))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """(N,): the best known class of each row, even of one that `is_unknown`."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """(N, K) probabilities among the known classes, as if all were equally common."""
        return softmax(self._logits(X), axis=1)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """(N, K) calibrated logits. With two classes, (N,): the lead of the second."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits

    def ood_score(self, X: ArrayLike) -> np.ndarray:
        """(N,) scores. Larger means more out-of-distribution."""
        return self._of_each(X, lambda scores, _: scores)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """(N,): `-ood_score`, since in scikit-learn larger is more normal. A `Pipeline` has it."""
        return -self.ood_score(X)

    def p_value(self, X: ArrayLike) -> np.ndarray:
        """(N,): the class-balanced fraction of known rows that look at least as unfamiliar."""
        return self._of_each(X, lambda *outputs: self.calibration_.reference.p_value(*outputs))

    def is_unknown(self, X: ArrayLike) -> np.ndarray:
        """(N,): whether `p_value <= 1 - acceptance`. The acceptance may change after `fit`.

        With too few rows for any p-value to be so low (19 at 95%), a row is unknown if it is odder
        than every one of them, and than a normal distribution fitted to them allows.
        """
        check_is_fitted(self)
        acceptance, fitted = self._checked_acceptance(), self.calibration_
        if np.isfinite(fitted.limits(acceptance)).all():
            return self._of_each(X, lambda score, z: fitted.verdict(score, z, acceptance)[0])
        limit = fitted.reference.extrapolated(acceptance)
        return self._of_each(X, fitted.reference.nonconformity) > limit
