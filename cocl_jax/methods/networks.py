"""The network that a method needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cocl_jax.methods.base import Method
from cocl_jax.models.compiling import dtype_for
from cocl_jax.models.kernels import library
from cocl_jax.models.network import Network
from cocl_jax.models.resnet import ResNet


def build_network(
    model: Mapping[str, Any],
    method: Method,
    class_counts: np.ndarray,
    platform: str,
    device_count: int = 1,
    axis_name: str | None = None,
) -> Network:
    """`model` is `config.model`. The variables are the same for every platform and device count."""
    # It loops over the batch, which cannot be done to a batch that is spread over devices.
    cpu_convolution = model["cpu_convolution"] and platform == "cpu" and device_count == 1
    backbone = ResNet(
        model["name"],
        model["width"],
        model["stem"],
        dtype_for(model["dtype"], platform),
        cpu_convolution=cpu_convolution,
        axis_name=axis_name,
        cpu_kernels=cpu_convolution and model["cpu_kernels"] and library.load(),
    )
    outputs = len(class_counts) + method.outlier_class
    return Network(backbone, outputs, method.projection, method.num_prototypes(class_counts))
