"""A ResNet's layer: convolution, BatchNorm, any shortcut, ReLU. By XLA, or by the CPU's kernels."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from cocl_jax.encoders.kernels import layers as kernels

_MOMENTUM = 0.9


class _Kernel(nn.Module):
    shape: tuple[int, ...]
    initializer: nn.initializers.Initializer

    @nn.compact
    def __call__(self) -> Array:
        return self.param("kernel", self.initializer, self.shape)


class _Fused(nn.Module):
    """The whole layer through the kernels. Its variables are those of Flax's BatchNorm."""

    train: bool

    @nn.compact
    def __call__(
        self, x: Array, kernel: Array, stride: int, shortcut: Array | None, relu: bool
    ) -> tuple[Array, Array]:
        *_, channels, features = kernel.shape
        scale = kernels.padded(self.param("scale", nn.initializers.ones, (features,)))
        bias = kernels.padded(self.param("bias", nn.initializers.zeros, (features,)))
        mean = self.variable("batch_stats", "mean", jnp.zeros, features)
        variance = self.variable("batch_stats", "var", jnp.ones, features)
        if channels != 3:
            x, kernel = kernels.padded(x), kernels.padded(kernel, 2)
        kernel = kernels.padded(kernel)
        shortcut = None if shortcut is None else kernels.padded(shortcut)
        if self.train:
            y, x = kernels.convolve(x, kernel, None, None, stride, False)
            y, moments = kernels.batch_norm(y, scale, bias, shortcut, relu)
            if not self.is_initializing():
                for running, value in zip((mean, variance), moments[:, :features], strict=True):
                    running.value = _MOMENTUM * running.value + (1 - _MOMENTUM) * value
        else:  # BatchNorm folds into the convolution
            scale *= lax.rsqrt(kernels.padded(variance.value) + kernels.EPSILON)
            shift = bias - kernels.padded(mean.value) * scale
            y, x = kernels.convolve(x, kernel * scale, shift, shortcut, stride, relu)
        return y[..., :features], x[..., :channels]


@dataclasses.dataclass(frozen=True)
class Layers:
    """Adds layers to the module that calls it, under PyTorch's names.

    Attributes:
        axis_name: the `pmap` axis that BatchNorm's statistics span, if any.
        cpu_kernels: whether to use `encoders.kernels`, whose library must then be loaded.
    """

    train: bool
    initializer: nn.initializers.Initializer
    axis_name: str | None
    cpu_kernels: bool

    def __call__(
        self,
        name: str,
        x: Array,
        shape: tuple[int, int, int],
        shortcut: Array | None = None,
        relu: bool = True,
    ) -> tuple[Array, Array]:
        """The output, and `x` for any further use. See `kernels.convolve`.

        `name` has a place for "conv" or "bn", and `shape` is the features, side and stride.
        """
        features, side, stride = shape
        size = (side, side, x.shape[-1], features)
        kernel = _Kernel(size, self.initializer, name=name.format("conv"))()
        if self.cpu_kernels:
            return _Fused(self.train, name=name.format("bn"))(x, kernel, stride, shortcut, relu)
        y = lax.conv_general_dilated(
            x,
            kernel.astype(x.dtype),
            (stride, stride),
            [(side // 2,) * 2] * 2,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
        )
        y = nn.BatchNorm(
            use_running_average=not self.train,
            momentum=_MOMENTUM,
            dtype=x.dtype,
            axis_name=self.axis_name,
            name=name.format("bn"),
        )(y)
        y = y if shortcut is None else shortcut + y
        return nn.relu(y) if relu else y, x
