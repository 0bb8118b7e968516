"""The backbones, by the name that `config.model.name` gives them."""

import dataclasses
import functools
import json
from typing import Any

import flax.linen as nn
from jax import Array

from cocl_jax.encoders.backbones import joined, resnet, transformer
from cocl_jax.encoders.backbones.base import Backbone, ModelSettings, Placement
from cocl_jax.encoders.vit import Variant
from cocl_jax.errors import UserError
from cocl_jax.support.compiling import dtype_for
from cocl_jax.support.python_files import member_of, require_subclass

BACKBONES: dict[str, Backbone] = {
    "resnet10": resnet.entry(),
    "resnet18": resnet.entry("timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf"),
    "resnet34": resnet.entry(),
    "resnet50": resnet.entry("timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef"),
    "dinov2_small": transformer.entry(
        Variant(384, 12, 6, 1536), "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
    ),
    "dinov2_base": transformer.entry(
        Variant(768, 12, 12, 3072), "facebook/dinov2-base@f9e44c814b77203eaa57a6bdbbd535f21ede1415"
    ),
    "siglip2_base": transformer.entry(
        Variant(768, 12, 12, 3072, patch=16, grid=14, activation="gelu_tanh", pools=True),
        "google/siglip2-base-patch16-224@75de2d55ec2d0b4efc50b3e9ad70dba96a7b2fa2",
        size=224,
        middle=False,  # beside DINOv2's, its middle tokens did harm
        mean=(0.5, 0.5, 0.5),
        std=(0.5, 0.5, 0.5),
        interpolation="bilinear",
    ),
}

from_authors = resnet.from_authors


class _OneStage(nn.Module):
    kind: type[nn.Module]
    fields: tuple[tuple[str, Any], ...]

    @nn.compact
    def __call__(self, x: Array, train: bool, start: int, stop: int | None) -> Array:
        features = self.kind(**dict(self.fields), name="module")(x, train)
        if features.ndim != 2:
            raise UserError(
                f"{self.kind.__name__} gives an array of shape {features.shape}. A backbone must "
                "give (N, D) features, so pool or flatten them."
            )
        return features


@functools.cache
def _of_module(kind: type[nn.Module]) -> Backbone:
    def build(model: ModelSettings, placement: Placement) -> nn.Module:
        dtype = dtype_for(model.dtype, placement.platform)
        offered = {"width": model.width, "dtype": dtype, "axis_name": placement.axis_name}
        declared = {field.name for field in dataclasses.fields(kind)}
        return _OneStage(kind, tuple(item for item in offered.items() if item[0] in declared))

    return Backbone(build)


@functools.cache
def _described(architecture: str) -> Backbone:
    try:
        fields = json.loads(architecture)
        variant = Variant(*(fields.pop(name) for name in Variant._fields))
        return transformer.entry(variant, **fields)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError("model.architecture is damaged. Leave it out; hf:NAME sets it.") from error


def of(model: ModelSettings) -> Backbone:
    return find(model.name, model.architecture)


def portable(model: ModelSettings) -> nn.Module:
    """It has the same variables as on any device, and does not wait for the CPU's kernels."""
    return of(model).build(dataclasses.replace(model, cpu_convolution=False), Placement("cpu"))


def find(name: str, architecture: str = "") -> Backbone:
    """A shipped backbone, several joined, one from the hub, or a user's `FILE.py:CLASS`."""
    if architecture:
        return _described(architecture)
    if members := joined.members(name):
        return joined.entry({member: find(member.name) for member in members})
    found = member_of("model.name", name, BACKBONES)
    if isinstance(found, Backbone):
        return found
    require_subclass(found, name, nn.Module, "flax.linen.Module")
    return _of_module(found)
