"""From pixels to features and logits: pure functions, and their compiling for batches of rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax.errors import FlaxError
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocl_jax.data.image_set import ImageSet
from cocl_jax.encoders.backbones.base import ModelSettings, Placement, Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method
from cocl_jax.support.compiling import arrived, compiler_options, full_precision, in_32_bits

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


def local_placement() -> Placement:
    return Placement(jax.default_backend(), jax.local_device_count())


def images_per_device(model: ModelSettings, in_bulk: bool = False) -> int:
    """A CPU also does larger batches faster, but a few images would wait for all the padding."""
    area = (model.input_size or model.image_size) ** 2
    if jax.default_backend() != "cpu":
        return min(max(64, 2**19 // area), 512)
    return min(max(16, (2**20 if in_bulk else 2**16) // area), 256)


def jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options=compiler_options(jax.default_backend()))


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    missing = [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return np.asarray(rows) if len(rows) == size else np.pad(rows, missing)


class Batched:
    """A `jitted` function of `(constants, rows)` on this host's devices. Rows may be a tree."""

    def __init__(self, function: Any, constants: Any, per_device: int):
        mesh = Mesh(jax.local_devices(), ("rows",))
        self.size, self._function = per_device * mesh.size, function
        self._rows = NamedSharding(mesh, PartitionSpec("rows"))
        self.constants = jax.device_put(constants, NamedSharding(mesh, PartitionSpec()))

    def compile(self, row: np.ndarray) -> None:
        """Ahead of the first call, for rows like this one."""
        batch = jax.ShapeDtypeStruct((self.size, *row.shape), row.dtype, sharding=self._rows)
        self._function.lower(self.constants, batch).compile()

    @in_32_bits
    def __call__(self, rows: Any) -> Any:
        count, results = len(jax.tree.leaves(rows)[0]), list[Any]()
        size = self._rows.num_devices if count == 1 else self.size  # someone waits for one image
        for start in range(0, max(count, 1), size):
            batch = jax.tree.map(lambda x, at=start: _padded(x[at : at + size], size), rows)
            inputs = arrived((self.constants, jax.device_put(batch, self._rows)))
            results.append(self._function(*inputs))
            if len(results) > 1:  # only now, so that the device has its next batch
                results[-2] = jax.device_get(results[-2])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
