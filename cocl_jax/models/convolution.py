"""The network's convolution, and which algorithm serves each shape on a CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from cocl_jax.models import chunks, winograd

# With fewer channels, Winograd's transforms cost the forward pass more than they save.
_WINOGRAD_FORWARD_CHANNELS = 32


def native(x: Array, kernel: Array, stride: int = 1) -> Array:
    """XLA's convolution of NHWC `x` with a square HWIO `kernel`, padded as PyTorch pads."""
    padding = [(len(kernel) // 2,) * 2] * 2
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )


def for_cpu(x: Array, kernel: Array, stride: int = 1) -> Array:
    """The same function as `native`, through matrix products where a CPU runs those faster."""
    _, height, width, _ = x.shape
    if len(kernel) == 1:
        return _pointwise(x[:, ::stride, ::stride], kernel[0, 0])
    if len(kernel) == 3 and stride == 1 and min(height, width) >= winograd.BLOCK:
        return _unstrided(pad_to_multiple(x, winograd.BLOCK), kernel)[:, :height, :width]
    if len(kernel) == 3 and stride == 2:
        return _halving(pad_to_multiple(x, 2), kernel)
    return native(x, kernel, stride)


def pad_to_multiple(x: Array, multiple: int) -> Array:
    _, height, width, _ = x.shape
    return jnp.pad(x, ((0, 0), (0, -height % multiple), (0, -width % multiple), (0, 0)))


@jax.custom_vjp
def _unstrided(x: Array, kernel: Array) -> Array:
    wide = x.shape[-1] >= _WINOGRAD_FORWARD_CHANNELS
    return winograd.forward(x, kernel) if wide else native(x, kernel)


@jax.custom_vjp
def _halving(x: Array, kernel: Array) -> Array:
    return native(x, kernel, 2)


def _halving_backward(inputs: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    """Each 2x2 block of `x` reaches 2x2 outputs, so each gradient is one matrix product."""
    x, kernel = inputs
    _, height, width, features = dy.shape
    channels = x.shape[-1]

    def as_matrix(kernel: Array) -> Array:
        taps = jnp.pad(kernel, ((1, 0), (1, 0), (0, 0), (0, 0)))
        taps = taps.reshape(2, 2, 2, 2, channels, features)[::-1, :, ::-1]
        return taps.transpose(0, 2, 5, 1, 3, 4).reshape(4 * features, 4 * channels)

    matrix, to_kernel = jax.vjp(as_matrix, kernel)

    def gradients(x: Array, dy: Array) -> tuple[Array, Array]:
        padded = jnp.pad(dy, ((0, 0), (0, 1), (0, 1), (0, 0)))
        shifted = [padded[:, i : i + height, j : j + width] for i in (0, 1) for j in (0, 1)]
        reached = jnp.concatenate(shifted, axis=-1).reshape(-1, 4 * features)
        blocks = x.reshape(-1, 2, width, 2 * channels).swapaxes(1, 2)
        dx = (reached @ matrix).reshape(blocks.shape).swapaxes(1, 2).reshape(x.shape)
        return dx, (blocks.reshape(-1, 4 * channels).T @ reached)

    dx, dmatrix = chunks.backward(gradients, x, dy, matrix.shape[::-1])
    return dx, to_kernel(dmatrix.T)[0]


@jax.custom_vjp
def _pointwise(x: Array, matrix: Array) -> Array:
    return x @ matrix


def _pointwise_backward(inputs: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    """In chunks, since XLA would otherwise transpose the whole batch for the weights' gradient."""
    x, matrix = inputs

    def gradients(x: Array, dy: Array) -> tuple[Array, Array]:
        return dy @ matrix.T, x.reshape(-1, x.shape[-1]).T @ dy.reshape(-1, dy.shape[-1])

    return chunks.backward(gradients, x, dy, matrix.shape)


_unstrided.defvjp(lambda *inputs: (_unstrided(*inputs), inputs), winograd.backward)
_halving.defvjp(lambda *inputs: (_halving(*inputs), inputs), _halving_backward)
_pointwise.defvjp(lambda *inputs: (_pointwise(*inputs), inputs), _pointwise_backward)
