"""From pixels to logits and features: the first half of the one path to a verdict."""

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
    """A row for each image, as the network gives it."""

    logits: Any  # (N, K), or (N, K+1) with an outlier class. None if a fitted head gives them
    score_logits: Any  # the same, unless other weights give the score and all that follows
    features: Any  # (N, D)
    embeddings: Any  # the projection's output, or else the features


class EncodedSet(NamedTuple):
    """A set's readable images, and what was extracted from them."""

    images: ImageSet
    outputs: Extracted

    def take(self, rows: np.ndarray) -> "EncodedSet":
        return EncodedSet(self.images.take(rows), jax.tree.map(lambda x: x[rows], self.outputs))


@dataclasses.dataclass(frozen=True)
class Extractor:
    network: Network
    method: Method
    features_only: bool = False

    @full_precision
    def patches(self, weights: Weights, pixels: Array) -> Array:
        variables = weights.get("detector", weights["variables"])
        return self.network.patches(variables, pixels.astype(jnp.float32) / 255)

    @full_precision
    def __call__(self, weights: Weights, pixels: Array) -> Extracted:
        """`pixels` is (N, H, W, 3) uint8."""

        x = pixels.astype(jnp.float32) / 255

        def apply(variables: Variables) -> Any:
            layer = self.method.adjust_classifier(variables["params"]["classifier"])
            params = variables["params"] | {"classifier": layer}
            return self.network.apply(variables | {"params": params}, x)

        try:
            if self.features_only:
                features = self.network.encode(weights.get("detector", weights["variables"]), x)
                return Extracted(None, None, *[features.astype(jnp.float32)] * 2)
            for_class = apply(weights["variables"])
            for_score = apply(weights["detector"]) if "detector" in weights else for_class
        except FlaxError as error:
            raise UserError(
                "The weights do not fit the network and classes in the run's config.json. "
                "Undo any edit of it."
            ) from error
        return Extracted(for_class.logits, *for_score)
