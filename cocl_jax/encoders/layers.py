"""A ResNet's layer: convolution, BatchNorm, any shortcut, ReLU. By XLA, or by the CPU's kernels."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from cocl_jax.encoders import operations
from cocl_jax.encoders.kernels import library as kernels

_MOMENTUM = 0.9


class _Kernel(nn.Module):
    @nn.compact
    def __call__(self, initializer: nn.initializers.Initializer, shape: tuple[int, ...]) -> Array:
        return self.param("kernel", initializer, shape, jnp.float32)


class _Layer(nn.Module):
    """All of a layer but its kernel. Its variables are those of Flax's BatchNorm."""

    train: bool
    axis_name: str | None
    cpu_kernels: bool

    @nn.compact
    def __call__(
        self, x: Array, kernel: Array, stride: int, shortcut: Array | None, relu: bool
    ) -> tuple[Array, Array]:
        features = kernel.shape[-1]
        scale = self.param("scale", nn.initializers.ones, (features,), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (features,), jnp.float32)
        mean = self.variable("batch_stats", "mean", jnp.zeros, features, jnp.float32)
        variance = self.variable("batch_stats", "var", jnp.ones, features, jnp.float32)
        if not self.train:
            gain = scale * lax.rsqrt(variance.value + operations.EPSILON)
            if self.cpu_kernels:  # BatchNorm folds into the convolution
                shift = bias - mean.value * gain
                return kernels.predict(x, kernel * gain, shift, shortcut, stride, relu), x
            y = operations.plain(x, kernel.astype(x.dtype), stride)
            y = ((y - mean.value) * gain + bias).astype(x.dtype)
            y = y if shortcut is None else shortcut + y
            return nn.relu(y) if relu else y, x
        if self.cpu_kernels:
            y, x, moments = kernels.train(x, kernel, scale, bias, shortcut, stride, relu)
        else:
            y, x = operations.convolve(x, kernel.astype(x.dtype), stride)
            y, moments = operations.batch_norm(y, scale, bias, shortcut, relu, self.axis_name)
        if not self.is_initializing():
            for running, value in zip((mean, variance), moments, strict=True):
                running.value = _MOMENTUM * running.value + (1 - _MOMENTUM) * value
        return y, x


@dataclasses.dataclass
class ConvNorm:
    """Adds layers to the module that calls it. Make one for each call of that module."""

    train: bool
    initializer: nn.initializers.Initializer
    axis_name: str | None = None  # under `pmap`, the axis that BatchNorm's statistics span
    cpu_kernels: bool = False  # their library must then be loaded
    _uses: list[tuple[Array, Array]] = dataclasses.field(default_factory=list)

    def again(self, x: Array) -> Array:
        """`x`, for a further use. Its gradients then add up inside `convolution.convolve`."""
        return next((handed_on for own, handed_on in reversed(self._uses) if own is x), x)

    def __call__(
        self,
        names: tuple[str, str],
        x: Array,
        features: int,
        side: int,
        stride: int = 1,
        add: Array | None = None,
        relu: bool = True,
    ) -> Array:
        """`relu(batch_norm(conv(x)) + add)`. The `names` are those of the two parts' variables."""
        kernel = _Kernel(name=names[0])(self.initializer, (side, side, x.shape[-1], features))
        layer = _Layer(self.train, self.axis_name, self.cpu_kernels, name=names[1])
        shortcut = None if add is None else self.again(add)
        y, handed_on = layer(self.again(x), kernel, stride, shortcut, relu)
        self._uses.append((x, handed_on))
        return y
