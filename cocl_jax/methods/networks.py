"""The network that a method needs."""

import numpy as np

from cocl_jax.methods.base import Method
from cocl_jax.models import backbones
from cocl_jax.models.backbones.base import ModelSettings, Placement
from cocl_jax.models.network import Network


def build_network(
    model: ModelSettings, method: Method, class_counts: np.ndarray, placement: Placement
) -> Network:
    backbone = backbones.find(model.name).build(model, placement)
    outputs = len(class_counts) + method.outlier_class
    return Network(model, backbone, outputs, method.projection, method.num_prototypes(class_counts))
