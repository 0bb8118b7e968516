"""Runs a function over any number of rows, in batches of one compiled size."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.support.compiling import arrived, compiler_options, in_32_bits


def local_placement() -> Placement:
    return Placement(jax.default_backend(), jax.local_device_count())


def images_per_device(image_size: int, in_bulk: bool = False) -> int:
    """A CPU also does larger batches faster, but a few images would wait for all the padding."""
    if jax.default_backend() != "cpu":
        return min(max(64, 2**19 // image_size**2), 512)
    pixels, most = (2**20, 1024) if in_bulk else (2**16, 512)
    return min(max(16, pixels // image_size**2), most)


def jitted(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options=compiler_options(jax.default_backend()))


def _batch(rows: np.ndarray, start: int, size: int) -> np.ndarray:
    part = np.asarray(rows[start : start + size])
    missing = [(0, size - len(part))] + [(0, 0)] * (part.ndim - 1)
    return part if len(part) == size else np.pad(part, missing)


class Batched:
    """A `jitted` function of `(constants, rows)` on this host's devices. Rows may be a tree."""

    def __init__(self, function: Any, constants: Any, per_device: int):
        mesh = Mesh(jax.local_devices(), ("rows",))
        self.size, self._function = per_device * mesh.size, function
        self._rows = NamedSharding(mesh, PartitionSpec("rows"))
        self._constants = jax.device_put(constants, NamedSharding(mesh, PartitionSpec()))

    def resized(self, per_device: int) -> "Batched":
        other = copy.copy(self)
        other.size = per_device * self._rows.num_devices
        return other

    def compile(self, row: np.ndarray) -> None:
        """Ahead of the first call, for rows like this one."""
        batch = jax.ShapeDtypeStruct((self.size, *row.shape), row.dtype, sharding=self._rows)
        self._function.lower(self._constants, batch).compile()

    @in_32_bits
    def __call__(self, rows: Any) -> Any:
        count, results = len(jax.tree.leaves(rows)[0]), list[Any]()
        size = self._rows.num_devices if count == 1 else self.size  # someone waits for one image
        for start in range(0, max(count, 1), size):
            batch = jax.tree.map(functools.partial(_batch, start=start, size=size), rows)
            inputs = arrived((self._constants, jax.device_put(batch, self._rows)))
            results.append(self._function(*inputs))
            if len(results) > 1:  # only now, so that the device has its next batch
                results[-2] = jax.device_get(results[-2])
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
