"""From pixels to features and logits, as pure functions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError
from jax import Array

from cocl_jax.data.image_set import ImageSet
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method
from cocl_jax.support.compiling import full_precision

# "variables", and "detector" if a method keeps other weights for the OOD score, as PASCL does.
Weights = dict[str, Variables]
# The "kernel" (D, K) and "bias" of a network's last layer.
Layer = dict[str, Any]


class Extracted(NamedTuple):
    """A row for each image. An encoder of features alone leaves the rest to its head."""

    features: Any  # (N, D)
    logits: Any = None  # (N, K), or (N, K+1) with an outlier class
    score_logits: Any = None  # the same, unless other weights give the score and the features
    embeddings: Any = None  # the projection's output, or else the features


class EncodedSet(NamedTuple):
    """A set's readable images, and what was extracted from them."""

    images: ImageSet
    outputs: Extracted

    def take(self, rows: np.ndarray) -> "EncodedSet":
        if rows.dtype == bool and rows.all():
            return self
        return EncodedSet(self.images.take(rows), jax.tree.map(lambda x: x[rows], self.outputs))


def for_score(weights: Weights) -> Variables:
    return weights.get("detector", weights["variables"])


@dataclasses.dataclass(frozen=True)
class FeatureExtractor:
    """Its `pixels` are (N, H, W, 3) uint8."""

    network: Network
    method: Method

    @full_precision
    def patches(self, weights: Weights, pixels: Array) -> Array:
        return self.network.patches(for_score(weights), pixels.astype(jnp.float32) / 255)

    def _extract(self, weights: Weights, x: Array) -> Extracted:
        return Extracted(self.network.encode(for_score(weights), x).astype(jnp.float32))

    @full_precision
    def __call__(self, weights: Weights, pixels: Array) -> Extracted:
        try:
            return self._extract(weights, pixels.astype(jnp.float32) / 255)
        except FlaxError as error:
            raise UserError(
                "The weights do not fit the network and classes in the run's config.json. "
                "Undo any edit of it."
            ) from error


class LogitExtractor(FeatureExtractor):
    def _extract(self, weights: Weights, x: Array) -> Extracted:
        def apply(variables: Variables) -> Any:
            layer = self.method.adjust_classifier(variables["params"]["classifier"])
            params = variables["params"] | {"classifier": layer}
            return self.network.apply(variables | {"params": params}, x)

        of_class = apply(weights["variables"])
        of_score = apply(weights["detector"]) if "detector" in weights else of_class
        return Extracted(of_score.features, of_class.logits, of_score.logits, of_score.embeddings)
