"""Detectors that need the weights of the network's last layer."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import distance

from cocl_jax import scores
from cocl_jax.detectors import base
from cocl_jax.detectors.base import Detector, Training, learned, setting
from cocl_jax.errors import UserError

_LARGEST_EXPONENT = 50.0  # against overflow; by default, non-negative features give under 10


class ViM(Detector):
    """Energy plus the feature's scaled distance from a principal space (Wang et al., CVPR 2022).

    By default the space's `dimension` is 1,000 for features wider than 1,500, 512 from a width of
    768, and half the width below that. If the training features would then leave no residual to
    scale, it is half their rank. The scale is kept positive even if the top logits are negative.
    """

    needs_last_layer = True

    dimension: int | None = setting(None)
    origin: Array = learned()
    residual_axes: Array = learned()  # times the paper's alpha

    def _fit(self, train: Training) -> Self:
        x, width = train.features, train.features.shape[1]
        default = 1000 if width > 1500 else 512 if width >= 768 else width // 2
        dimension = default if self.dimension is None else self.dimension
        if not 0 <= dimension < width:
            raise UserError(f"ViM needs a dimension from 0 to {width - 1}, not {dimension}.")
        origin = -np.linalg.pinv(train.weight.astype(np.float64), rtol=1e-6) @ train.bias
        variances, axes = np.linalg.eigh(base.covariance(x, origin))
        rank = int((variances > 1e-12 * variances[-1]).sum())
        axes = axes[:, : width - (dimension if dimension < rank else rank // 2)]
        norms = [np.linalg.norm(block @ axes, axis=1) for block in base.centred(x, origin)]
        top_logit = train.logits.max(axis=1).mean(dtype=np.float64)
        axes = axes * top_logit / (np.concatenate(norms).mean() or 1)
        return self.replace(origin=origin.astype(np.float32), residual_axes=axes.astype(np.float32))

    def _score(self, features: Array, logits: Array) -> Array:
        residuals = (features - self.origin) @ self.residual_axes
        return jnp.sqrt(jnp.square(residuals).sum(axis=1)) + scores.energy(logits)


class FDBD(Detector):
    """The negative mean distance to the decision boundaries (Liu and Qin, ICML 2024).

    It is relative to the feature's distance from the mean training feature.
    """

    needs_last_layer = True

    centre: Array = learned()
    inverse_gaps: Array = learned()  # (K, K), between the classes' weights

    def _fit(self, train: Training) -> Self:
        gaps = distance.squareform(distance.pdist(train.weight).astype(np.float32))
        # Classes with the same weights have no boundary between them.
        inverse_gaps = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0)
        centre = train.features.mean(axis=0, dtype=np.float64).astype(np.float32)
        return self.replace(centre=centre, inverse_gaps=inverse_gaps)

    def _score(self, features: Array, logits: Array) -> Array:
        margins = logits.max(axis=1, keepdims=True) - logits
        distances = margins * jnp.asarray(self.inverse_gaps)[logits.argmax(axis=1)]
        radius = jnp.sqrt(jnp.square(features - self.centre).sum(axis=1))
        return -distances.sum(axis=1) / max(logits.shape[1] - 1, 1) / jnp.maximum(radius, 1e-12)


class ReAct(Detector):
    """The energy after large activations are clipped (Sun et al., NeurIPS 2021).

    The ceiling is the `percentile` of all training activations. The logits are computed anew
    from the last layer, so those given to `score` are not used.
    """

    needs_last_layer = True

    percentile: float = setting(90.0, within=(0, 100))
    ceiling: Array = learned()
    weight: Array = learned()
    bias: Array = learned()

    def _fit(self, train: Training) -> Self:
        ceiling = np.asarray(np.percentile(train.features, self.percentile), np.float32)
        return self.replace(ceiling=ceiling, weight=train.weight, bias=train.bias)

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.energy(jnp.minimum(features, self.ceiling) @ self.weight.T + self.bias)


class Scale(Detector):
    """The energy after each feature is scaled by how even it is (Xu et al., ICLR 2024).

    The factor is `exp(sum of its activations / sum of those above its percentile)`, which is meant
    for non-negative features. The default `percentile` is the paper's 85, not pytorch-ood's 65.
    The logits are computed anew from the last layer, so those given to `score` are not used.
    """

    needs_last_layer = True
    needs_all_training = False

    percentile: float = setting(85.0, within=(0, 100))
    weight: Array = learned()
    bias: Array = learned()

    def _fit(self, train: Training) -> Self:
        return self.replace(weight=train.weight, bias=train.bias)

    def _score(self, features: Array, logits: Array) -> Array:
        width = features.shape[1]
        count = max(width - round(width * self.percentile / 100), 1)
        largest = jax.lax.top_k(features, count)[0].sum(axis=1, keepdims=True)
        ratio = features.sum(axis=1, keepdims=True) / jnp.where(largest == 0, 1.0, largest)
        factor = jnp.exp(jnp.minimum(ratio, _LARGEST_EXPONENT))
        return scores.energy(factor * (features @ self.weight.T) + self.bias)
