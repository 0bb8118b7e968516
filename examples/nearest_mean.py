"""A detector of one's own.

cocl evaluate --workdir=runs/demo --score=examples/nearest_mean.py:NearestMean
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax.detectors import Detector, Training, learned


class NearestMean(Detector):
    """Euclidean distance to the nearest class's mean feature."""

    means: Array = learned()

    def _fit(self, train: Training) -> Self:
        rows = [train.features[train.labels == c] for c in np.unique(train.labels)]
        return self.replace(means=np.stack([x.mean(axis=0) for x in rows]))

    def _score(self, features: Array, logits: Array) -> Array:
        return jnp.sqrt(jnp.square(features[:, None] - self.means).sum(axis=-1).min(axis=1))
