from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import scores
from cocl_jax.detectors.base import Training, learned
from cocl_jax.detectors.method import MethodScore

# The mean of a few images lies far from new ones of its class. In cosine, for one image.
_ALLOWANCE = 0.4


class Fused(MethodScore):
    """The method's score plus the cosine distance to the nearest class mean, both standardised.

    A mean of n images counts as 0.4/sqrt(n) nearer, or rare classes would look unknown.
    """

    needs_features = True

    means: Array = learned()
    centres: Array = learned()
    scales: Array = learned()
    allowances: Array = learned()

    def _parts(self, features: Array, logits: Array) -> Array:
        distance = scores.cosine_distance(features, self.means, self.allowances)
        return jnp.stack([self.of_logits(logits), distance], axis=1)

    def _fit(self, train: Training) -> Self:
        sizes = np.unique(train.labels, return_counts=True)[1].astype(np.float32)
        means = scores.class_means(train.features, train.labels)
        fitted = self.replace(means=means, allowances=_ALLOWANCE / np.sqrt(sizes))
        parts = np.asarray(fitted._parts(jnp.asarray(train.features), jnp.asarray(train.logits)))
        return fitted.replace(centres=parts.mean(axis=0), scales=parts.std(axis=0) + 1e-4)

    def _score(self, features: Array, logits: Array) -> Array:
        return ((self._parts(features, logits) - self.centres) / self.scales).sum(axis=1)
