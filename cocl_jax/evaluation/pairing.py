"""Models' figures on the same images, and intervals for their differences by a paired bootstrap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DRAWS = 1000


class Outcomes(NamedTuple):
    """What one model made of each image."""

    is_right: np.ndarray
    is_unknown: np.ndarray
    scores: np.ndarray


class Figure(NamedTuple):
    """In percent."""

    value: float
    lead: float  # over the first model
    low: float  # and the next: that lead's 95% interval
    high: float


def _figures(found: Outcomes, known: np.ndarray, unknown: np.ndarray) -> dict[str, np.ndarray]:
    """From (draws, N) weights that add up to 1 over the known images, and over the unknown."""
    figures = {"accuracy": known @ found.is_right, "accepted": known @ ~found.is_unknown}
    if unknown.any():
        order = np.argsort(found.scores)
        below = np.pad(np.cumsum(known[:, order], axis=1), ((0, 0), (1, 0)))
        sides = (np.searchsorted(found.scores[order], found.scores, x) for x in ("left", "right"))
        figures["auroc"] = (unknown * sum(below[:, x] for x in sides)).sum(axis=1) / 2
        figures["rejected"] = unknown @ found.is_unknown
    return figures


def compare(
    models: Sequence[Outcomes], labels: np.ndarray, groups: np.ndarray
) -> list[dict[str, Figure]]:
    """A label of -1 marks an unknown image. Rates of known images are class-balanced.

    Each draw weighs the groups at random, alike for every model, as in Rubin's bootstrap.
    """
    rng, is_known = np.random.default_rng(0), labels >= 0
    members = labels[:, None] == np.unique(labels)
    own = np.unique(groups, return_inverse=True)[1]

    def drawn(weights: np.ndarray) -> list[dict[str, np.ndarray]]:
        weights = weights / ((weights @ members) @ members.T)
        known = weights * is_known / len(np.unique(labels[is_known]))
        return [_figures(x, known, weights * ~is_known) for x in models]

    plain = drawn(np.ones((1, len(labels))))
    draws = [drawn(rng.exponential(size=(50, own.max() + 1))[:, own]) for _ in range(_DRAWS // 50)]

    def figure(n: int, key: str) -> Figure:
        leads = np.concatenate([x[n][key] - x[0][key] for x in draws])
        value, ends = plain[n][key][0], np.quantile(leads, [0.025, 0.975])
        return Figure(*(100 * float(x) for x in (value, value - plain[0][key][0], *ends)))

    return [{key: figure(n, key) for key in plain[0]} for n in range(len(models))]
