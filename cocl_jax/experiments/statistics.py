"""Figures over seeds. Each argument maps a seed to its value."""

from collections.abc import Mapping

import numpy as np
from scipy import stats


def mean_and_deviation(values: Mapping[int, float]) -> tuple[float | None, float | None]:
    """The deviation is the sample's, and needs two seeds."""
    listed = list(values.values())
    mean = float(np.mean(listed)) if listed else None
    return mean, float(np.std(listed, ddof=1)) if len(listed) > 1 else None


def paired_difference(
    values: Mapping[int, float], baseline: Mapping[int, float]
) -> tuple[float | None, float | None]:
    """The mean difference over the seeds that both have, and half of its 95% t-interval."""
    differences = {seed: values[seed] - baseline[seed] for seed in values.keys() & baseline.keys()}
    mean, deviation = mean_and_deviation(differences)
    if deviation is None:
        return mean, None
    count = len(differences)
    return mean, float(stats.t.ppf(0.975, count - 1) * deviation / count**0.5)
