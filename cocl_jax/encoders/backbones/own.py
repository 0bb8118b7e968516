"""A user's own Flax module as a backbone."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
from jax import Array

from cocl_jax.encoders.backbones.base import Backbone, ModelSettings, Placement
from cocl_jax.errors import UserError
from cocl_jax.support.compiling import dtype_for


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
def entry(kind: type[nn.Module]) -> Backbone:
    def build(model: ModelSettings, placement: Placement) -> nn.Module:
        dtype = dtype_for(model.dtype, placement.platform)
        offered = {"width": model.width, "dtype": dtype, "axis_name": placement.axis_name}
        declared = {field.name for field in dataclasses.fields(kind)}
        return _OneStage(kind, tuple(item for item in offered.items() if item[0] in declared))

    return Backbone(build)
