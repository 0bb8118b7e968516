"""The two ways to spread one step over devices. Both compute what a single device would."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.errors import UserError
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support.compiling import compiler_options

AXIS = "devices"
Tree = Any


def require_divisible_batches(settings: TrainingSettings, devices: int) -> None:
    sizes = {"batch_size": settings.train.batch_size}
    if settings.trains_on_outliers():
        sizes["outlier_batch_size"] = settings.train.outlier_batch_size
    for key, size in sizes.items():
        if size % devices:
            below = size // devices * devices
            nearest = " or ".join(str(n) for n in (below, below + devices) if n)
            cause = f"train.{key} is {size}, which {devices} devices cannot share."
            raise UserError(f"{cause} Use {nearest}.")


@dataclasses.dataclass(frozen=True)
class Jit:
    """One program over a mesh. Arrays are whole, and the compiler adds the collectives."""

    mesh: Mesh
    platform: str
    axis_name: ClassVar[str | None] = None

    @property
    def placement(self) -> Placement:
        return Placement(self.platform, self.mesh.size, self.axis_name)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))

    # Inside the step.

    def mine(self, rows: Array) -> Array:
        """Of rows that every device has, those that this one works on."""
        return lax.with_sharding_constraint(rows, self._sharding(AXIS))

    def join(self, parts: Sequence[Array]) -> Array:
        """One batch in which each device keeps its own rows of each part."""
        by_device = [part.reshape(self.mesh.size, -1, *part.shape[1:]) for part in parts]
        return self.mine(jnp.concatenate(by_device, axis=1).reshape(-1, *parts[0].shape[1:]))

    def separate(self, rows: Array, sizes: Sequence[int]) -> list[Array]:
        """Undoes `join`: the whole of each part, whose sizes over all devices are `sizes`."""
        by_device = self.whole(rows).reshape(self.mesh.size, -1, *rows.shape[1:])
        parts = jnp.split(by_device, np.cumsum(sizes)[:-1] // self.mesh.size, axis=1)
        return [x.reshape(size, *rows.shape[1:]) for x, size in zip(parts, sizes, strict=True)]

    def whole(self, rows: Array) -> Array:
        return lax.with_sharding_constraint(rows, self._sharding())

    def average(self, gradients: Tree) -> Tree:
        return gradients

    # Outside it.

    def compile(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        """`function(state, data, count)`, whose state is donated. `pmap` takes no XLA `options`."""
        options, whole = compiler_options(self.platform) | options, self._sharding()
        return jax.jit(function, donate_argnums=0, out_shardings=whole, compiler_options=options)

    def replicate(self, tree: Tree) -> Tree:
        def place(x: np.ndarray) -> Array:
            return jax.make_array_from_callback(x.shape, self._sharding(), lambda _: x)

        return jax.tree.map(lambda x: place(np.asarray(x)), tree)

    def shapes(self, tree: Tree, *axes: str) -> Tree:
        """Stand-ins to compile with: for what `replicate` gives, or with `AXIS` for `shard`."""
        sharding = self._sharding(*axes)
        return jax.tree.map(lambda x: ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)

    def shard(self, tree: Tree) -> Tree:
        """From this host's rows of a batch."""
        place = functools.partial(jax.make_array_from_process_local_data, self._sharding(AXIS))
        return jax.tree.map(place, tree)

    def fetch(self, tree: Tree) -> Tree:
        """NumPy copies of replicated arrays."""
        return jax.tree.map(lambda x: np.array(x.addressable_data(0)), tree)


class Pmap(Jit):
    """One program on each device. Arrays are that device's share, and collectives are explicit."""

    axis_name = AXIS

    def mine(self, rows: Array) -> Array:
        return rows.reshape(self.mesh.size, -1, *rows.shape[1:])[lax.axis_index(AXIS)]

    def join(self, parts: Sequence[Array]) -> Array:
        return jnp.concatenate(parts)

    def whole(self, rows: Array) -> Array:
        return lax.all_gather(rows, AXIS, tiled=True)

    def average(self, gradients: Tree) -> Tree:
        # Every device differentiates the whole loss, so the gather's transpose counts it N times.
        return lax.pmean(gradients, AXIS)

    def compile(self, function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
        return jax.pmap(function, AXIS, donate_argnums=0, devices=list(self.mesh.devices))

    def _by_device(self, x: np.ndarray) -> Array:
        devices = self.mesh.local_devices
        sharding = NamedSharding(Mesh(devices, (AXIS,)), PartitionSpec(AXIS))
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

    def replicate(self, tree: Tree) -> Tree:
        copies = len(self.mesh.local_devices)
        copied = jax.tree.map(lambda x: np.broadcast_to(x, (copies, *np.shape(x))), tree)
        return jax.tree.map(self._by_device, copied)

    def shard(self, tree: Tree) -> Tree:
        shares = len(self.mesh.local_devices)
        return jax.tree.map(lambda x: self._by_device(x.reshape(shares, -1, *x.shape[1:])), tree)

    def fetch(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x[0, ...], super().fetch(tree))


def spread(mode: str, devices: Sequence[Any] | None = None) -> Jit:
    # In the hosts' order, so that each host's rows of a batch are one run of rows.
    ordered = sorted(devices or jax.devices(), key=lambda device: device.process_index)
    return {"jit": Jit, "pmap": Pmap}[mode](Mesh(ordered, (AXIS,)), ordered[0].platform)
