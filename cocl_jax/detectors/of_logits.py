"""Detectors that need only the logits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax import scores
from cocl_jax.detectors.base import Detector, setting
from cocl_jax.errors import UserError


class MaxSoftmax(Detector):
    """Maximum softmax probability (Hendrycks and Gimpel, ICLR 2017), as log-odds against it."""

    needs_features = needs_all_training = False

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.max_softmax(logits)


class Energy(Detector):
    """The negative log-sum-exp of the logits (Liu et al., NeurIPS 2020)."""

    needs_features = needs_all_training = False

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.energy(logits)


class MaxLogit(Detector):
    """The negative of the largest logit (Hendrycks et al., ICML 2022)."""

    needs_features = needs_all_training = False

    def _score(self, features: Array, logits: Array) -> Array:
        return scores.max_logit(logits)


class MethodScore(Detector):
    """The training method's own score, which is `score` in its file of `methods/`.

    A run sets `of_logits` to that, and gives it every logit, that of an outlier class included.
    With no run, it is `msp`.
    """

    needs_features = needs_all_training = False

    of_logits: Callable[[Array], Array] = setting(scores.max_softmax)

    def _score(self, features: Array, logits: Array) -> Array:
        return self.of_logits(logits)


class GEN(Detector):
    """The logarithm of the softmax's generalised entropy (Liu et al., CVPR 2023).

    That is the sum of `(p * (1 - p)) ** gamma` over the `top` likeliest classes. Its logarithm
    ranks the same, and never saturates. Unlike the paper, pytorch-ood takes the mean, by default
    over all classes, and clamps `p` at 1e-7, which ties confident images.
    """

    needs_features = needs_all_training = False

    gamma: float = setting(0.1)
    top: int = setting(100)

    def __post_init__(self) -> None:
        if self.gamma <= 0 or self.top < 1:
            raise UserError(f"GEN needs gamma and top above 0, not {self.gamma} and {self.top}.")

    def _score(self, features: Array, logits: Array) -> Array:
        largest = jax.lax.top_k(logits, min(self.top, logits.shape[1]))[0]
        against = scores.max_softmax(logits)[:, None]
        log_p = largest - largest[:, :1] - jnp.log1p(jnp.exp(against))
        # Only the first p can pass 1/2 and round to 1, so its 1 - p comes from the log-odds.
        others = jnp.log1p(-jnp.minimum(jnp.exp(log_p), 0.5))
        log_rest = jnp.where(jnp.arange(largest.shape[1]) == 0, against + log_p, others)
        return -scores.energy(self.gamma * (log_p + log_rest))
