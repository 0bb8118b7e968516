"""Runs a function over any number of rows, in batches of one compiled size."""

import copy
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax.jax_utils import pad_shard_unpad
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.support.compiling import compiler_options


def local_placement() -> Placement:
    return Placement(jax.default_backend(), jax.local_device_count())


def images_per_device(image_size: int) -> int:
    pixels, least = (2**16, 16) if jax.default_backend() == "cpu" else (2**19, 64)
    return min(max(least, pixels // image_size**2), 512)


class Batched:
    """`function(constants, rows)` on this host's devices. Rows are an array, or a tree of them."""

    def __init__(self, function: Callable[[Any, Any], Any], constants: Any, per_device: int):
        mesh = Mesh(jax.local_devices(), ("rows",))
        self.size, self._per_device = per_device * mesh.size, per_device
        self._rows = NamedSharding(mesh, PartitionSpec("rows"))
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._constants = jax.device_put(constants, self._everywhere)
        self._function = jax.jit(function, compiler_options=compiler_options(jax.default_backend()))

    def with_constants(self, constants: Any) -> "Batched":
        """The same compiled function, on other weights."""
        other = copy.copy(self)
        other._constants = jax.device_put(constants, self._everywhere)
        return other

    def _full_batch(self, by_device: Any) -> Any:
        rows = jax.device_put(jax.tree.map(np.concatenate, by_device), self._rows)
        return jax.tree.map(lambda x: np.asarray(x)[None], self._function(self._constants, rows))

    def __call__(self, rows: Any) -> Any:
        padded, results = pad_shard_unpad(self._full_batch, static_argnums=()), []
        count = len(jax.tree.leaves(rows)[0])
        per_device = 1 if count == 1 else self._per_device  # someone is waiting for a single image
        for start in range(0, max(count, 1), self.size):
            batch = jax.tree.map(operator.itemgetter(slice(start, start + self.size)), rows)
            results.append(padded(batch, min_device_batch=per_device))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
