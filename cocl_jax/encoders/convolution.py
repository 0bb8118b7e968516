"""XLA's convolution, with a gradient that spares a pass where the input also feeds a shortcut."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def plain(x: Array, kernel: Array, stride: int) -> Array:
    """NHWC images and an HWIO kernel, padded as PyTorch does."""
    padding = [(len(kernel) // 2,) * 2] * 2
    layout = "NHWC", "HWIO", "NHWC"
    return lax.conv_general_dilated(x, kernel, (stride, stride), padding, dimension_numbers=layout)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(x: Array, kernel: Array, stride: int) -> tuple[Array, Array]:
    """The convolution, and `x`. If `x` has another use, give it this result."""
    return plain(x, kernel, stride), x


def _forward(x: Any, kernel: Any, stride: int) -> tuple[tuple, tuple]:
    return convolve(x.value, kernel.value, stride), (x.value, kernel.value)


def _backward(stride: int, kept: tuple, gradients: tuple) -> tuple[Array, Array]:
    (x, kernel), (dy, from_other_use) = kept, gradients
    dx, dkernel = jax.vjp(functools.partial(plain, stride=stride), x, kernel)[1](dy)
    if isinstance(from_other_use, SymbolicZero):
        return dx, dkernel
    if stride == 1:
        # cuDNN adds to a forward convolution as it writes. The barrier keeps this one forward.
        turned = lax.optimization_barrier(kernel[::-1, ::-1].swapaxes(2, 3))
        dx = plain(dy, turned, 1)
    elif len(kernel) == 1:
        # Most of this gradient is zeros, which then never reach memory.
        dense = plain(dy, kernel.swapaxes(2, 3), 1)
        gaps = [(0, (side - 1) % stride, stride - 1) for side in x.shape[1:3]]
        dx = lax.pad(dense, jnp.zeros((), dy.dtype), [(0, 0, 0), *gaps, (0, 0, 0)])
    return dx + from_other_use, dkernel


convolve.defvjp(_forward, _backward, symbolic_zeros=True)
