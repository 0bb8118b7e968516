"""BatchNorm, any shortcut and ReLU in training, with as few passes over the activations as can be.

Automatic differentiation goes back through the variance and then through the mean, and reads the
activations again for each. On an accelerator that traffic costs as much as the convolutions.
`make preflight` counts it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

EPSILON = 1e-5
_PLACES = (0, 1, 2)  # of (N, H, W, C)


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


def _forward(
    x: Array, scale: Array, bias: Array, shortcut: Array | None, relu: bool, axis_name: str | None
) -> tuple[tuple, tuple]:
    y, moments = batch_norm(x, scale, bias, shortcut, relu, axis_name)
    if shortcut is None:
        return (y, moments), (x, scale, bias, moments, None)
    y = lax.optimization_barrier(y)  # or XLA finds ReLU's mask again, from two arrays
    return (y, moments), (x, scale, bias, moments, y)


def _backward(relu: bool, axis_name: str | None, kept: tuple, gradients: tuple) -> tuple:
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


batch_norm.defvjp(_forward, _backward)
