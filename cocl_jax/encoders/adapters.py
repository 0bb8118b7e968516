"""Low-rank adapters (Hu et al., ICLR 2022) on each dense layer of a transformer's blocks.

A layer with adapters multiplies by `kernel + down.T @ up / rank`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

NAMES = ("adapter_down", "adapter_up")


def added(backbone: dict[str, Any], rank: int, seed: int) -> dict[str, Any]:
    """A backbone's parameters, with adapters that do not change its output yet."""
    flat, random = flatten_dict(backbone), np.random.default_rng(seed)
    for layer in sorted(x[:-1] for x in flat if x[0].startswith("block") and x[-1] == "kernel"):
        inputs, outputs = flat[*layer, "kernel"].shape
        down = random.normal(0, (rank / inputs) ** 0.5, (rank, inputs))
        flat[*layer, "adapter_down"] = down.astype(np.float32)
        flat[*layer, "adapter_up"] = np.zeros((rank, outputs), np.float32)
    return unflatten_dict(flat)


def _merged(kernel: Array, down: Array, up: Array) -> Array:
    return kernel + down.T @ (up / len(up))


def folded(tree: Any) -> Any:
    """The same function with no adapters, which then cost prediction and export nothing."""
    if not isinstance(tree, dict):
        return tree
    if "adapter_up" not in tree:
        return {name: folded(part) for name, part in tree.items()}
    return {"kernel": _merged(*(tree[x] for x in ("kernel", *NAMES))), "bias": tree["bias"]}


def _dot(axes: str, x: Array, y: Array, dtype: Any = jnp.float32) -> Array:
    return jnp.einsum(axes, x, y, preferred_element_type=jnp.float32).astype(dtype)


def _transposed(x: Array) -> Array:
    """Written out, as the reshape makes it. A CPU would multiply a transposed view in float32."""
    return jax.lax.optimization_barrier(x.T[None]).reshape(x.shape[::-1])


@jax.custom_vjp
def product(x: Array, kernel: Array, down: Array, up: Array) -> Array:
    """In `x`'s type. The gradients take only narrow products, and the kernel gets none."""
    return _forward(x, kernel, down, up)[0]


def _forward(x: Array, kernel: Array, down: Array, up: Array) -> tuple[Array, tuple]:
    kernel, down, up = (y.astype(x.dtype) for y in (_merged(kernel, down, up), down, up))
    return _dot("ni,io->no", x, kernel), (x, kernel, down, up)


def _backward(kept: tuple, gradient: Array) -> tuple:
    x, kernel, down, up = kept
    dy = gradient.astype(x.dtype)
    of_up = _dot("rn,no->ro", _transposed(_dot("ni,ri->nr", x, down, x.dtype)), dy)
    of_down = _dot("rn,ni->ri", _transposed(_dot("no,ro->nr", dy, up, x.dtype)), x)
    return _dot("no,io->ni", dy, kernel, x.dtype), None, of_down / len(up), of_up / len(up)


product.defvjp(_forward, _backward)
