"""ResNet-10, -18, -34 and -50 (v1.5), with PyTorch's padding, initialisation and layer names."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax.encoders.layers import ConvNorm

fan_in_uniform = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
# Blocks in each stage, and whether they are bottlenecks.
ARCHITECTURES = {
    "resnet10": ((1, 1, 1, 1), False),
    "resnet18": ((2, 2, 2, 2), False),
    "resnet34": ((3, 4, 6, 3), False),
    "resnet50": ((3, 4, 6, 3), True),
}

_he_normal = nn.initializers.variance_scaling(2.0, "fan_out", "normal")


def uniform(fan_in: int) -> Callable[..., Array]:
    """The same distribution, for an array whose shape does not show its fan-in."""
    bound = fan_in**-0.5
    return lambda key, shape, dtype="f": jax.random.uniform(key, shape, dtype, -bound, bound)


class Block(nn.Module):
    width: int
    stride: int
    bottleneck: bool
    new_conv_norm: Callable[[], ConvNorm]

    @nn.compact
    def __call__(self, x: Array) -> Array:
        conv_norm, width, stride = self.new_conv_norm(), self.width, self.stride
        features = 4 * width if self.bottleneck else width
        residual = x
        if stride != 1 or x.shape[-1] != features:
            names = "shortcut_conv", "shortcut_bn"
            residual = conv_norm(names, x, features, side=1, stride=stride, relu=False)
        if self.bottleneck:
            y = conv_norm(("conv1", "bn1"), x, width, side=1)
            y = conv_norm(("conv2", "bn2"), y, width, side=3, stride=stride)
            return conv_norm(("conv3", "bn3"), y, features, side=1, add=residual)
        y = conv_norm(("conv1", "bn1"), x, width, side=3, stride=stride)
        return conv_norm(("conv2", "bn2"), y, width, side=3, add=residual)


class ResNet(nn.Module):
    """Normalised NHWC images to features.

    Attributes:
        stem: "cifar" is one 3x3 convolution; "imagenet" is 7x7 at stride 2, then a max-pool.
        axis_name: the `pmap` axis that BatchNorm's statistics span, if any.
        cpu_kernels: whether to use `encoders.kernels`, whose library must then be loaded. They
            compute in `dtype` only while BatchNorm trains, and otherwise in float32.
    """

    architecture: str = "resnet18"
    width: int = 64
    stem: str = "cifar"
    dtype: Any = jnp.float32
    axis_name: str | None = None
    cpu_kernels: bool = False

    @nn.compact
    def __call__(self, x: Array, train: bool, start: int = 0, stop: int | None = None) -> Array:
        """Runs stages `start` to `stop`, as in a slice. The stem belongs to the first stage."""
        kernel_init = fan_in_uniform if self.stem == "cifar" else _he_normal
        layers = functools.partial(ConvNorm, train, kernel_init, self.axis_name, self.cpu_kernels)
        depths, bottleneck = ARCHITECTURES[self.architecture]
        x = x.astype(jnp.float32 if self.cpu_kernels and not train else self.dtype)
        for stage in range(len(depths))[start:stop]:
            if stage == 0:
                side, stride = (3, 1) if self.stem == "cifar" else (7, 2)
                x = layers()(("conv1", "bn1"), x, self.width, side, stride)
                if self.stem == "imagenet":
                    # After a ReLU, zeros pad as well as -inf does, and they export to ONNX right.
                    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
                    x = nn.max_pool(x, window_shape=(3, 3), strides=(2, 2), padding="VALID")
            for index in range(depths[stage]):
                stride = 2 if stage > 0 and index == 0 else 1
                name = f"layer{stage + 1}_{index}"
                x = Block(self.width * 2**stage, stride, bottleneck, layers, name=name)(x)
        return x.astype(jnp.float32).mean(axis=(1, 2)) if stop is None else x
