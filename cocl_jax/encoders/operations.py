"""Convolution and BatchNorm by XLA, with gradients that seldom pass over the activations.

Automatic differentiation goes back through the variance and then through the mean, and reads the
activations again for each. On an accelerator that traffic costs as much as the convolutions.
`make preflight` counts it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

EPSILON = 1e-5
_PLACES = (0, 1, 2)  # of (N, H, W, C)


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


def _over_devices(means: Array, axis_name: str | None) -> Array:
    return lax.pmean(means, axis_name) if axis_name else means


def _affine(moments: Array, scale: Array, bias: Array) -> tuple[Array, Array]:
    """The gain and the shift of each channel that BatchNorm comes to."""
    mean, variance = moments
    gain = scale * lax.rsqrt(variance + EPSILON)
    return gain, bias - mean * gain


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def batch_norm(
    x: Array, scale: Array, bias: Array, shortcut: Array | None, relu: bool, axis_name: str | None
) -> tuple[Array, Array]:
    """The output, and the batch's (2, C) mean and variance, which have no gradient."""
    exact = x.astype(jnp.float32)
    means = jnp.stack([exact.mean(_PLACES), jnp.square(exact).mean(_PLACES)])
    mean, mean_square = _over_devices(means, axis_name)
    moments = jnp.stack([mean, jnp.maximum(mean_square - jnp.square(mean), 0)])
    gain, shift = _affine(moments, scale, bias)
    y = exact * gain + shift
    y = y if shortcut is None else y + shortcut
    return (jnp.maximum(y, 0) if relu else y).astype(x.dtype), moments


def _batch_norm_forward(
    x: Array, scale: Array, bias: Array, shortcut: Array | None, relu: bool, axis_name: str | None
) -> tuple[tuple, tuple]:
    y, moments = batch_norm(x, scale, bias, shortcut, relu, axis_name)
    if shortcut is None:
        return (y, moments), (x, scale, bias, moments, None)
    y = lax.optimization_barrier(y)  # or XLA finds ReLU's mask again, from two arrays
    return (y, moments), (x, scale, bias, moments, y)


def _batch_norm_backward(relu: bool, axis_name: str | None, kept: tuple, gradients: tuple) -> tuple:
    """One pass takes two sums for each channel, and a second gives the gradient from them."""
    x, scale, bias, moments, y = kept
    dy, mean, inverse = gradients[0], moments[0], lax.rsqrt(moments[1] + EPSILON)
    gain, shift = _affine(moments, scale, bias)

    def before_relu(x: Array) -> Array:
        output = jnp.maximum(x * gain + shift, 0) if y is None else y
        # XLA would write the mask of a `where` to memory.
        return dy * jnp.sign(output).astype(dy.dtype) if relu else dy

    exact = before_relu(x).astype(jnp.float32)
    dbias = exact.sum(_PLACES)
    dscale = (exact * (x - mean)).sum(_PLACES) * inverse
    means = jnp.stack([dbias, dscale]) / (x.size // len(scale))
    offset, slope = _over_devices(means, axis_name)
    x = lax.optimization_barrier(x)  # so that the second pass finds the mask anew
    dx = (before_relu(x) - offset - (x - mean) * (slope * inverse)) * gain
    return dx.astype(x.dtype), dscale, dbias, None if y is None else before_relu(x)


batch_norm.defvjp(_batch_norm_forward, _batch_norm_backward)
