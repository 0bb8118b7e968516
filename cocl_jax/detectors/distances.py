"""Detectors that measure how far a feature lies from the training features."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import scores
from cocl_jax.detectors import base, of_logits
from cocl_jax.detectors.base import Detector, Training, learned, setting
from cocl_jax.losses import l2_normalize

# The mean of a few images lies far from new ones of its class. In cosine, for one image.
_ALLOWANCE = 0.4


class Mahalanobis(Detector):
    """Mahalanobis++ (Müller and Hein, ICML 2025): squared distance to the nearest class mean.

    The features are l2-normalised, and the classes share one covariance, plus `ridge`.
    """

    ridge: float = setting(1e-5)
    means: Array = learned()
    whitening: Array = learned()

    def _fit(self, train: Training) -> Self:
        means, whitening = scores.fit_gaussians(train.features, train.labels, self.ridge)
        return self.replace(means=means, whitening=whitening)

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.mahalanobis(features, self.means, self.whitening)


class RelativeMahalanobis(Detector):
    """Mahalanobis distance to the nearest class less that to all (Ren et al., ICML UDL 2021).

    Both are squared, and of raw features. Both covariances gain `ridge` times the features' mean
    variance. As in the paper they are divided by N, so pytorch-ood's score is N times smaller.
    """

    ridge: float = setting(1e-6, within=(1e-30, np.inf))
    centre: Array = learned()
    whitening: Array = learned()
    means: Array = learned()
    variances: Array = learned()

    def _fit(self, train: Training) -> Self:
        _, index, sizes = np.unique(train.labels, return_inverse=True, return_counts=True)
        x, shares = train.features, sizes / len(index)
        means = np.stack([x[index == k].mean(axis=0, dtype=np.float64) for k in range(len(sizes))])
        within, axes = np.linalg.eigh(base.covariance(x, means, index))
        centre = shares @ means
        offsets = means - centre
        mean_variance = within.mean() + (shares @ offsets**2).mean()
        whitening = axes / np.sqrt(np.maximum(within, 0) + self.ridge * (mean_variance or 1))
        # Outside the span of the whitened means, the two distances cancel. Float32 would leave
        # noise there, so only the span is kept, on axes where both covariances are diagonal.
        weighted = np.sqrt(shares)[:, None] * offsets @ whitening
        _, spreads, span = np.linalg.svd(weighted, full_matrices=False)
        whitening = whitening @ span.T
        return self.replace(
            centre=centre.astype(np.float32),
            whitening=whitening.astype(np.float32),
            means=(offsets @ whitening).astype(np.float32),
            variances=(1 + spreads**2).astype(np.float32),
        )

    def _score(self, features: Array, logits: Array) -> Array:
        rows, means = (features - self.centre) @ self.whitening, jnp.asarray(self.means)
        nearest = means[(2 * rows @ means.T - jnp.square(means).sum(axis=1)).argmax(axis=1)]
        return (jnp.square(rows - nearest) - jnp.square(rows) / self.variances).sum(axis=1)


class KNN(Detector):
    """Distance to the k-th nearest l2-normalised training feature (Sun et al., ICML 2022).

    By default `k` is 50 up to 100 classes and 1,000 beyond, which may exceed a rare class's size.
    """

    k: int | None = setting(None)
    training_features: Array = learned()

    def _fit(self, train: Training) -> Self:
        return self.replace(training_features=train.features)

    def _score(self, features: Array, logits: Array) -> Array:
        k = self.k or (50 if logits.shape[1] <= 100 else 1000)
        return scores.knn(features, self.training_features, k)


class NNGuide(Detector):
    """Energy times the similarity to confident training features (Park et al., ICCV 2023).

    The similarity is the mean of the `k` largest cosines, each weighted by its training image's
    log-sum-exp, which the method takes to be positive. Every training image is kept: the paper's
    random 1% of ImageNet would lose the rare classes.
    """

    k: int = setting(10, within=(1, np.inf))
    bank: Array = learned()

    def _fit(self, train: Training) -> Self:
        confidences = -scores.energy(jnp.asarray(train.logits))
        return self.replace(bank=np.asarray(l2_normalize(train.features) * confidences[:, None]))

    def _score(self, features: Array, logits: Array) -> Array:
        similarities = l2_normalize(features) @ self.bank.T
        nearest = jax.lax.top_k(similarities, min(self.k, len(self.bank)))[0]
        return nearest.mean(axis=1) * scores.energy(logits)


class Fused(of_logits.MethodScore):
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
