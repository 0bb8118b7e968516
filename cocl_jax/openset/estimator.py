"""A head with its calibration, as a scikit-learn estimator. The `photos` config runs this one."""

import inspect
import numbers
import traceback
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from cocl_jax import detectors
from cocl_jax.errors import UserError, some
from cocl_jax.openset import calibration, discriminant, folds, heads, p_values, pool
from cocl_jax.support import partition

_FLOATS = (np.float64, np.float32)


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
        unlabeled_label: likewise, rows with this label are unlabelled, such as -1.
        coverage: the class-balanced fraction of known rows whose `candidates` hold their class.
        classes_: (K,) labels, after `fit`.
        unlabeled_: what `fit` made of the unlabelled rows, or None. It has their best `labels`,
            and the masks `is_stranger` and `is_familiar`.

    >>> rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [90, 30, 6])
    >>> model = OpenSetClassifier().fit(np.eye(16)[y] + rng.normal(0, 0.1, (126, 16)), y)
    >>> model.predict(np.eye(16)[:3]).tolist(), model.is_unknown(np.eye(16)[:4]).tolist()
    ([0, 1, 2], [False, False, False, True])
    """

    __metadata_request__fit: ClassVar = {"groups": True, "outliers": True, "unlabeled": True}

    def __init__(
        self,
        acceptance: float = 0.95,
        *,
        detector: str | detectors.Detector = "method",
        rebalance: bool = False,
        outlier_label: Any = None,
        unlabeled_label: Any = None,
        coverage: float = 0.95,
    ) -> None:
        self.acceptance = acceptance
        self.detector = detector
        self.rebalance = rebalance
        self.outlier_label = outlier_label
        self.unlabeled_label = unlabeled_label
        self.coverage = coverage

    def _fraction(self, name: str) -> float:
        if not (isinstance(value := vars(self)[name], numbers.Real) and 0 < float(value) < 1):
            raise UserError(f"{name} is {value}, but must lie between 0 and 1.")
        return float(value)

    def _beside(self, name: str, rows: ArrayLike) -> np.ndarray:
        """A `Pipeline` passes such rows by its earlier steps, and only the call stack can tell."""
        for frame, _ in traceback.walk_stack(inspect.currentframe()):
            caller = frame.f_locals.get("self") if "sklearn" in frame.f_code.co_filename else None
            is_piped = isinstance(caller, Pipeline) and len(caller) > 1
            if is_piped and name not in (caller.transform_input or ()):  # type: ignore[union-attr]
                option = "outlier_label" if name == "outliers" else "unlabeled_label"
                raise UserError(
                    f"These {name} rows have skipped the Pipeline's earlier steps. Add them to X "
                    f"with a label of their own, and name it as {option}. Or enable metadata "
                    f"routing, and give the Pipeline transform_input=['{name}']."
                )
        if not len(np.atleast_1d(rows)):
            raise UserError(f"{name} has no rows. Give some, or leave it out.")
        return validate_data(self, rows, dtype=_FLOATS, reset=False)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        outliers: ArrayLike | None = None,
        unlabeled: ArrayLike | None = None,
    ) -> Self:
        """Fits the head and its calibration.

        Args:
            X: (N, D) features, of many dimensions, as from a pretrained network.
            y: (N,) labels.
            groups: (N,). Rows of one site, patient or burst stay in one fold. By default,
                near-copies are found and kept together.
            outliers: (M, D) features of none of the classes, if you have any.
            unlabeled: (U, D) features of known classes and strangers alike. Groups that fit no
                class join the outliers, and rows that clearly fit one join it.
        """
        self._fraction("acceptance"), self._fraction("coverage")
        x, y = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(y)
        check_consistent_length(x, groups)
        others = x[:0] if outliers is None else self._beside("outliers", outliers)
        loose = x[:0] if unlabeled is None else self._beside("unlabeled", unlabeled)
        if self.outlier_label is not None or self.unlabeled_label is not None:
            is_other = np.asarray(y) == self.outlier_label
            is_loose = np.asarray(y) == self.unlabeled_label
            others, loose = np.vstack([others, x[is_other]]), np.vstack([loose, x[is_loose]])
            known = ~(is_other | is_loose)
            x, y = x[known], np.asarray(y)[known]
            groups = None if groups is None else np.asarray(groups)[known]
        self.classes_, labels = np.unique(y, return_inverse=True)
        self.class_counts_ = np.bincount(labels)
        if len(self.classes_) < 2:
            raise UserError("y has one class. Fitting needs at least two.")
        numbers = folds.groups_of(x, labels, None) if groups is None else _numbered(groups)
        if groups is not None and partition.groups_by_class(labels, numbers, 0).max() == 1:
            raise UserError(
                "Each class lies in one group, so no row can be held out. Add rows of other "
                "groups, at least 19 in all, or leave the groups out."
            )
        detector = detectors.get(self.detector) if isinstance(self.detector, str) else self.detector
        counted, rows = folds.counted(x, labels), heads.Labelled(x, labels, numbers)
        rows = rows if len(counted) == len(x) else rows.take(counted)
        self.head_, held_out = heads.with_folds(rows, others, detector)
        self.unlabeled_ = None
        if len(loose):
            if len(held_out.rows) < (fewest := p_values.fewest(0.95)):
                raise UserError(f"Unlabelled rows need {fewest} labelled ones too. Add some.")
            self.unlabeled_ = pool.sort(loose, rows, self.head_.discriminant, held_out)
            extras = pool.extras(loose, self.unlabeled_)
            self.head_, held_out = heads.with_folds(rows, others, detector, extras)
        self.out_of_fold_ = held_out._replace(rows=counted[held_out.rows])
        self.scenes_ = np.bincount(rows.labels)
        return self._calibrated(self.out_of_fold_)

    def _calibrated(self, *parts: heads.HeldOut) -> Self:
        _, labels, groups, scores, logits = map(np.concatenate, zip(*parts, strict=True))
        scored = p_values.Scores(scores, logits, labels, self.scenes_, groups)
        confidence = calibration.fit_rebalancing(scored, self.rebalance)
        self.calibration_ = calibration.fit(scored, confidence, self.coverage)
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
        (scores, logits), labels = self.head_(x), np.searchsorted(self.classes_, y)
        held_out = heads.HeldOut(rows, labels, numbers, scores, logits[:, : len(self.classes_)])
        return self._calibrated(folded, held_out) if with_folds else self._calibrated(held_out)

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

    def candidates(self, X: ArrayLike) -> np.ndarray:
        """(N, K) mask of the fewest classes that hold a known row's own, at the rate `coverage`."""
        probabilities = self.predict_proba(X)
        if self.calibration_.floors is None:
            raise UserError("No row could be held out. Give each class more than one.")
        return calibration.are_candidates(probabilities, self.calibration_.floors)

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
        acceptance, fitted = self._fraction("acceptance"), self.calibration_
        if np.isfinite(fitted.limits(acceptance)).all():
            return self._of_each(X, lambda score, z: fitted.verdict(score, z, acceptance)[0])
        limit = fitted.reference.extrapolated(acceptance)
        return self._of_each(X, fitted.reference.nonconformity) > limit
