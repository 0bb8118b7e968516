"""Detectors that need only the logits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax import scores
from cocl_jax.detectors.base import Detector, setting


class _OfLogits(Detector):
    needs_features = needs_all_training = False


class MaxSoftmax(_OfLogits):
    """Maximum softmax probability (Hendrycks and Gimpel, ICLR 2017), as log-odds against it."""

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.max_softmax(logits)


class Energy(_OfLogits):
    """The negative log-sum-exp of the logits (Liu et al., NeurIPS 2020)."""

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.energy(logits)


class MaxLogit(_OfLogits):
    """The negative of the largest logit (Hendrycks et al., ICML 2022)."""

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.max_logit(logits)


class MethodScore(_OfLogits):
    """The training method's own score, which is `score` in its file of `methods/`.

    A run sets `of_logits` to that, and gives it every logit, that of an outlier class included.
    With no run, it is `msp`.
    """

    of_logits: Callable[[Array], Array] = setting(scores.max_softmax)

    def _score(self, features: Array, logits: Array) -> Array:
        return self.of_logits(logits)


class GEN(_OfLogits):
    """The logarithm of the softmax's generalised entropy (Liu et al., CVPR 2023).

    That is the sum of `(p * (1 - p)) ** gamma` over the `top` likeliest classes. Its logarithm
    ranks the same, and never saturates. Unlike the paper, pytorch-ood takes the mean, by default
    over all classes, and clamps `p` at 1e-7, which ties confident images.
    """

    gamma: float = setting(0.1, within=(1e-30, jnp.inf))
    top: int = setting(100, within=(1, jnp.inf))

    def _score(self, features: Array, logits: Array) -> Array:
        largest = jax.lax.top_k(logits, min(self.top, logits.shape[1]))[0]
        against = scores.max_softmax(logits)[:, None]
        log_p = largest - largest[:, :1] - jnp.log1p(jnp.exp(against))
        # Only the first p can pass 1/2 and round to 1, so its 1 - p comes from the log-odds.
        others = jnp.log1p(-jnp.minimum(jnp.exp(log_p), 0.5))
        log_rest = jnp.where(jnp.arange(largest.shape[1]) == 0, against + log_p, others)
        return -scores.energy(self.gamma * (log_p + log_rest))
