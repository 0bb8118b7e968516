"""Chooses the acceptance from what the two kinds of mistake cost."""

import math
from typing import NamedTuple

import numpy as np

from cocl_jax.errors import UserError
from cocl_jax.openset import p_values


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


def curve(unknown: np.ndarray, lowest: float, miss_cost: float, unknown_share: float) -> CostCurve:
    """From the p-values of unknown images, and the lowest p-value that the model can give."""
    if not 0 < miss_cost < math.inf:
        raise UserError(f"The cost of a miss is {miss_cost:g}, but must be a number above 0.")
    if not 0 < unknown_share < 1:
        raise UserError(f"The unknown share is {unknown_share:g}, but must lie between 0 and 1.")
    if len(unknown) < 10:
        raise UserError(f"{len(unknown)} unknown images are too few for a curve. Give at least 10.")
    acceptances = np.arange(1, 200) / 200
    acceptances = acceptances[p_values.is_unknown(lowest, acceptances)]
    missed = np.array([1 - p_values.is_unknown(unknown, x).mean() for x in acceptances])
    costs = unknown_share * miss_cost * missed + (1 - unknown_share) * (1 - acceptances)
    best = acceptances[costs <= costs.min() + 1e-12].max()
    return CostCurve(acceptances, missed, costs, float(best))
