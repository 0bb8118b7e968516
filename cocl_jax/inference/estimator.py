"""The head and the threshold of `photos`, for anyone's embeddings."""

import numbers
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from cocl_jax.conformal import folds, p_values
from cocl_jax.errors import UserError
from cocl_jax.inference import rebalancing
from cocl_jax.models import discriminant

_FLOATS = (np.float64, np.float32)
_MOST_LOGITS = 4_000_000  # beyond that, a sample is scored out of fold


class OpenSetClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier for long-tailed embeddings that can also say "unknown".

    It is fitted on every row. Its p-values and probabilities are calibrated out of fold.

    Attributes:
        acceptance: the fraction of known rows to accept, with every class counted alike.
        classes_: (K,) labels, after `fit`.

    >>> rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [90, 30, 6])
    >>> model = OpenSetClassifier().fit(np.eye(16)[y] + rng.normal(0, 0.1, (126, 16)), y)
    >>> model.predict(np.eye(16)[:3]).tolist(), model.is_unknown(np.eye(16)[:4]).tolist()
    ([0, 1, 2], [False, False, False, True])
    """

    def __init__(self, acceptance: float = 0.95) -> None:
        self.acceptance = acceptance

    def _checked_acceptance(self) -> float:
        if not (isinstance(self.acceptance, numbers.Real) and 0 < self.acceptance < 1):
            raise UserError(f"acceptance is {self.acceptance}, but must lie between 0 and 1.")
        return self.acceptance

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        outliers: ArrayLike | None = None,
    ) -> Self:
        """Fits the head and the threshold.

        Args:
            X: (N, D) embeddings, of many dimensions, as from a pretrained network.
            y: (N,) labels.
            groups: (N,). Rows of one site, patient or burst stay in one fold. By default,
                near-copies are found and kept together.
            outliers: (M, D) embeddings of none of the classes, if you have any.
        """
        self._checked_acceptance()
        x, y = validate_data(self, X, y, dtype=_FLOATS)
        check_classification_targets(y)
        check_consistent_length(x, groups)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise UserError("y has one class. Fitting needs at least two.")
        others = None if outliers is None else validate_data(self, outliers, reset=False)
        self.head_ = discriminant.fit(x, labels, others)
        if groups is None:
            groups = folds.groups_of(x, labels, None)
        elif len({*zip(labels, np.asarray(groups, str), strict=True)}) == len(self.classes_):
            raise UserError(
                "Each class lies in one group, so no row can be held out. Add rows of other "
                "groups, at least 19 in all, or leave the groups out."
            )
        groups, counts = (
            np.unique(np.asarray(groups, str), return_inverse=True)[1],
            np.bincount(labels),
        )
        chance = _MOST_LOGITS / len(counts) ** 2 / counts[labels]
        is_wanted = np.random.default_rng(0).random(len(x)) < chance
        rows, logits = np.zeros(0, int), self.head_(x[:0])
        for mask in folds.split(labels, groups):
            head = discriminant.fit(x[~mask], labels[~mask], others)
            rows = np.append(rows, np.flatnonzero(mask & is_wanted))
            logits = np.vstack([logits, head(x[mask & is_wanted])])
        scores, known = discriminant.score(logits, len(counts)), logits[:, : len(counts)]
        self.reference_ = p_values.fit(scores, known, labels[rows], counts, groups[rows])
        self.temperature_ = rebalancing.temperature(known, labels[rows])
        return self

    def _of_each(
        self, X: ArrayLike, get: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`get(scores, logits of the known classes)`, for a block of rows at a time."""
        check_is_fitted(self)
        x, classes = validate_data(self, X, dtype=_FLOATS, reset=False), len(self.classes_)
        logits = (self.head_(x[rows]) for rows in discriminant.blocks(len(x)))
        return np.concatenate([get(discriminant.score(z, classes), z[:, :classes]) for z in logits])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """(N,): the best known class of each row, even of one that `is_unknown`."""
        return self._of_each(X, lambda _, logits: self.classes_[logits.argmax(axis=1)])

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """(N, K) probabilities among the known classes, as if all were equally common."""
        return self._of_each(X, lambda _, logits: softmax(self.temperature_(logits), axis=1))

    def ood_score(self, X: ArrayLike) -> np.ndarray:
        """(N,) scores. Larger means more out-of-distribution."""
        return self._of_each(X, lambda scores, _: scores)

    def p_value(self, X: ArrayLike) -> np.ndarray:
        """(N,): the fraction of known rows that look as unfamiliar, with classes counted alike."""
        return self._of_each(X, lambda scores, logits: self.reference_.p_value(scores, logits))

    def is_unknown(self, X: ArrayLike) -> np.ndarray:
        """(N,): whether the p-value is at most `1 - acceptance`, which may change after `fit`.

        With too few rows for any p-value to be so low (19 at 95%), a row is unknown if it is odder
        than every one of them, and than a normal distribution fitted to them allows.
        """
        check_is_fitted(self)
        acceptance, reference = self._checked_acceptance(), self.reference_
        if np.isfinite(reference.limit(acceptance)):
            return p_values.is_unknown(self.p_value(X), acceptance)
        return self._of_each(X, reference.nonconformity) > reference.extrapolated(acceptance)
