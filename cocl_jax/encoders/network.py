"""A backbone with the classifier, the projection and the tail prototypes on top."""

import dataclasses
import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from cocl_jax.encoders import adapters, backbones, vit
from cocl_jax.encoders.backbones.base import ModelSettings, Placement, Variables
from cocl_jax.encoders.resnet import fan_in_uniform, uniform
from cocl_jax.losses import l2_normalize

_PROJECTION_WIDTH = 128
_COSINE_SCALE = 25  # as in LIFT (Shi et al., ICML 2024)


class Outputs(NamedTuple):
    """What the network says of a batch, in float32."""

    logits: Array
    features: Array
    embeddings: Array  # the projection's l2-normalised output, or else the features


def _dense(x: Array, features: int, name: str) -> Array:
    bias_init = uniform(x.shape[-1])
    return nn.Dense(features, kernel_init=fan_in_uniform, bias_init=bias_init, name=name)(x)


class _Cosine(nn.Module):
    outputs: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", fan_in_uniform, (x.shape[-1], self.outputs))
        bias = self.param("bias", nn.initializers.zeros, (self.outputs,))
        return _COSINE_SCALE * l2_normalize(x) @ l2_normalize(kernel.T).T + bias


class Network(nn.Module):
    settings: ModelSettings
    backbone: nn.Module
    num_outputs: int
    projection: bool = False
    num_prototypes: int = 0

    @nn.compact
    def __call__(self, x: Array, train: bool = False, start: int = 0) -> Outputs:
        """`x` is NHWC pixels in 0-1, or with `start` > 0 the output of that many stages."""
        x = x if start else self._normalize(x)
        features = self.backbone(x, train, start, None).astype(jnp.float32)
        embeddings = features
        if self.projection:
            hidden = nn.relu(_dense(features, features.shape[-1], "projection_hidden"))
            embeddings = l2_normalize(_dense(hidden, _PROJECTION_WIDTH, "projection_output"))
        if self.num_prototypes:
            width = embeddings.shape[-1]
            self.param("prototypes", uniform(width), (self.num_prototypes, width))
        if self.settings.classifier == "cosine":
            logits = _Cosine(self.num_outputs, name="classifier")(features)
        else:
            logits = _dense(features, self.num_outputs, "classifier")
        return Outputs(logits, features, embeddings)

    @nn.nowrap
    def placed(self, placement: Placement, **changes: Any) -> "Network":
        """The same network as it computes best there, perhaps with other `settings`."""
        settings = dataclasses.replace(self.settings, **changes)
        backbone = backbones.of(settings).build(settings, placement)
        return self.clone(settings=settings, backbone=backbone)

    @nn.nowrap
    def _normalize(self, pixels: Array) -> Array:
        entry = backbones.of(self.settings)
        return (pixels - jnp.array(entry.mean)) / jnp.array(entry.std)

    @nn.nowrap
    def encode(self, variables: Variables, pixels: Array, stop: int | None = None) -> Array:
        """The backbone's features, or the output of its first `stop` stages, in inference mode."""
        x = self._normalize(pixels)
        y = self.apply(variables, method=lambda net: net.backbone(x, False, 0, stop))
        return jnp.asarray(y)

    @nn.nowrap
    def patches(self, variables: Variables, pixels: Array) -> Array:
        """(N, rows, columns, D), after three quarters of the stages: the last mix the places."""
        stop = max(1, 3 * len(backbones.of(self.settings).stages) // 4)
        if not isinstance(self.backbone, vit.VisionTransformer):
            return self.encode(variables, pixels, stop).astype(jnp.float32)
        x = self._normalize(pixels)
        y: Any = self.apply(variables, method=lambda net: net.backbone(x, False, 0, stop, True))
        return y.reshape(len(y), math.isqrt(y.shape[1]), -1, y.shape[2])

    @nn.nowrap
    def trains(self, path: str) -> bool:
        """Whether the parameter at a path such as "backbone/bn1/scale" may change."""
        if self.settings.adapter_rank and path.startswith("backbone/"):
            return path.endswith(adapters.NAMES)
        stages = backbones.of(self.settings).stages[: self.settings.frozen_stages]
        return not any(path.startswith(f"backbone/{start}") for stage in stages for start in stage)
