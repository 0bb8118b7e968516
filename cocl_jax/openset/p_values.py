"""Class-balanced p-values from held-out scores, and what each acceptance of them would cost."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from cocl_jax.errors import UserError
from cocl_jax.openset import constants
from cocl_jax.support import partition

_LEVELS = 2000  # so any acceptance that is a multiple of 0.0005 is met exactly
_ROUNDING = 1e-6
_FOLDS = 10


class Scores(NamedTuple):
    """Of images that the model has not seen."""

    scores: np.ndarray  # (N,)
    logits: np.ndarray  # (N, K)
    labels: np.ndarray
    class_counts: np.ndarray  # (K,), in training
    groups: np.ndarray | None = None


class Reference(NamedTuple):
    """How held-out known images scored. Its methods take NumPy or JAX arrays."""

    allowances: Any  # (K,): how much higher a class of this size is expected to score
    gap_weight: Any  # what one logit is worth, in the units of the score
    knots: Any  # (M,), rising
    levels: Any  # (M,): the p-value of a nonconformity just above each knot

    def nonconformity(self, scores: Any, logits: Any) -> Any:
        """The score less the allowance of the class that suits the image best.

        A class that trails the best logit pays for that, or the rarest would accept for all.
        """
        gaps = logits.max(axis=-1, keepdims=True) - logits
        return scores + (gaps * self.gap_weight - self.allowances).min(axis=-1)

    def p_value(self, scores: Any, logits: Any) -> Any:
        """The fraction of known images that look at least as unfamiliar."""
        nonconformities = self.nonconformity(scores, logits)
        is_above = ~(nonconformities[:, None] <= self.knots)  # so that NaN is never known
        return nonconformities.__array_namespace__().where(is_above, self.levels, 1).min(axis=-1)

    def limit(self, acceptance: float) -> float:
        """The largest nonconformity that is accepted; infinite if there were too few images."""
        return float(self.knots[is_unknown(self.levels, acceptance)].min(initial=math.inf))

    def extrapolated(self, acceptance: float) -> float:
        """A limit beyond what the images reach: Student's prediction bound, or else the oddest."""
        if (count := round(1 / self.levels.min()) - 1) < 2:
            raise UserError(f"{too_few(0, acceptance)} Give each class more than one row.")
        spread = self.knots.std() * ((count + 1) / (count - 1)) ** 0.5
        return max(self.knots.max(), self.knots.mean() + stdtrit(count - 1, acceptance) * spread)


def is_unknown(p_values: Any, acceptance: Any) -> Any:
    return p_values <= 1 - acceptance + _ROUNDING


def fewest(acceptance: float) -> int:
    """How many held-out images it takes for any p-value to be as low as `1 - acceptance`."""
    return math.ceil(1 / (1 - acceptance + _ROUNDING)) - 1


def too_few(count: int, acceptance: float) -> str:
    return (
        f'To say "unknown" while it accepts {100 * acceptance:g}% of known photos, a model needs '
        f"at least {fewest(acceptance)} different photos to set its threshold by, and this one "
        f"has {count}."
    )


def allowances(
    scores: np.ndarray, labels: np.ndarray, class_counts: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """(K,): how much higher each class scores. `units` are its numbers of held-out groups.

    A line through the classes' mean scores, against the log of their size, serves those with few.
    """
    sizes, rarity = np.bincount(labels, minlength=len(units)), -np.log(np.maximum(class_counts, 1))
    means = np.bincount(labels, scores, len(units)) / np.maximum(sizes, 1)
    within = np.square(scores - means[labels]).sum() / max(len(scores) - (sizes > 0).sum(), 1)
    noise = (within + 1e-12) / np.maximum(units, 1)
    between = max(means[sizes > 0].var() - noise[sizes > 0].mean(), 0)
    weights = (sizes > 0) / (between + noise)
    centred = rarity - np.average(rarity, weights=weights)
    line = centred * max(weights @ (centred * means) / (weights @ centred**2 + 1e-6), 0)
    own = (means - line - np.average(means - line, weights=weights)) * between * weights
    found = line + constants.OWN_MEAN * own + constants.STANDARD_ERRORS * np.sqrt(noise)
    return found - found.min()


def ranked(values: np.ndarray, labels: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """The values in rising order, and the chance that a new image's lies above each."""
    order, count = np.argsort(values), len(values)
    # A small class weighs less: after the allowances, the others' scores are as good as its own.
    of_classes = units / (units + constants.HALF_WEIGHT_GROUPS)
    weights = (of_classes[labels] / np.bincount(labels)[labels])[order]
    above = 1 - (np.cumsum(weights) - weights / 2) / weights.sum()
    above[-1] = 0.5 / count
    # With equal weights, the k-th from the top has k / (count + 1).
    return values[order], np.maximum(count * above + 0.5, 1) / (count + 1)


def fit(held_out: Scores) -> Reference:
    scores, logits, labels, class_counts, groups = held_out
    if not len(scores):
        return Reference(*(np.float32(x) for x in (0 * class_counts, 0, [0], [1])))  # type: ignore[arg-type]
    units = partition.groups_by_class(labels, groups, len(class_counts))
    allowed = allowances(scores.astype(float), labels, class_counts, units)
    gap_weight = scores.std() / (logits.max(axis=1).std() + 1e-6)
    reference = Reference(allowed.astype("f"), np.array(gap_weight, "f"), None, None)
    knots, levels = ranked(reference.nonconformity(scores, logits), labels, units)
    # Between two images the level is interpolated, or a small set would accept too much.
    grid = np.arange(_LEVELS, 0, -1) / _LEVELS
    grid = np.append(grid[(grid <= levels[0]) & (grid > levels[-1] + _ROUNDING)], levels[-1])
    knots = np.interp(-grid, -levels, knots).astype(knots.dtype)
    return reference._replace(knots=knots, levels=grid.astype("f"))


def cross_fitted(held_out: Scores) -> np.ndarray:
    """(N,) p-values, each from a `fit` on the other folds, which hold none of the row's group."""
    scores, logits, labels, class_counts, groups = held_out
    if not len(labels):
        return np.ones(0)
    groups = np.arange(len(labels)) if groups is None else groups
    fold_of, found = partition.by_group(labels, groups, [1] * _FOLDS), np.ones(len(labels))
    for fold in np.unique(fold_of):
        own, rest = fold_of == fold, fold_of != fold
        others = Scores(scores[rest], logits[rest], labels[rest], class_counts, groups[rest])
        found[own] = fit(others).p_value(scores[own], logits[own])
    return found


class CostCurve(NamedTuple):
    """What each acceptance would cost. The first three have one value for each acceptance.

    Attributes:
        acceptances: rising, in steps of 0.005.
        missed: the fraction of the unknown images that would be accepted.
        costs: the expected cost of one image, where a known image that is rejected costs 1.
        best: the acceptance with the lowest cost; of several, the highest.
    """

    acceptances: np.ndarray
    missed: np.ndarray
    costs: np.ndarray
    best: float


def cost_curve(
    unknown: np.ndarray, lowest: float, miss_cost: float, unknown_share: float
) -> CostCurve:
    """From the p-values of unknown images, and the lowest p-value that the model can give."""
    if not 0 < miss_cost < math.inf:
        raise UserError(f"The cost of a miss is {miss_cost:g}, but must be a number above 0.")
    if not 0 < unknown_share < 1:
        raise UserError(f"The unknown share is {unknown_share:g}, but must lie between 0 and 1.")
    if len(unknown) < 10:
        raise UserError(f"{len(unknown)} unknown images are too few. Give at least 10.")
    acceptances = np.arange(1, 200) / 200
    acceptances = acceptances[is_unknown(lowest, acceptances)]
    missed = np.array([1 - is_unknown(unknown, x).mean() for x in acceptances])
    costs = unknown_share * miss_cost * missed + (1 - unknown_share) * (1 - acceptances)
    best = acceptances[costs <= costs.min() + 1e-12].max()
    return CostCurve(acceptances, missed, costs, float(best))
