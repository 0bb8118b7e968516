"""The network that a method needs."""

import dataclasses

import numpy as np

from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones.base import ModelSettings, Placement
from cocl_jax.encoders.network import Network
from cocl_jax.methods.base import Method


def build_network(
    model: ModelSettings, method: Method, class_counts: np.ndarray, placement: Placement
) -> Network:
    backbone = backbones.of(model).build(model, placement)
    outputs = len(class_counts) + method.outlier_class
    return Network(model, backbone, outputs, method.projection, method.num_prototypes(class_counts))


def portable_network(model: ModelSettings, method: Method, class_counts: np.ndarray) -> Network:
    """It has the same variables, and does not wait for the CPU's kernels to be built."""
    plain = dataclasses.replace(model, cpu_convolution=False)
    return build_network(plain, method, class_counts, Placement("cpu"))
