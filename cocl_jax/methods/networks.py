"""The network that a method needs."""

import numpy as np

from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones.base import ModelSettings
from cocl_jax.encoders.network import Network
from cocl_jax.methods.base import Method


def build_network(model: ModelSettings, method: Method, class_counts: np.ndarray) -> Network:
    """A Flax module: the backbone and its last layer, with any projection and prototypes.

    Args:
        model: a run's `settings.model`.
        method: it says whether there is an outlier class, a projection or prototypes.
        class_counts: (K,) training images in each class.
    """
    outputs, prototypes = (
        len(class_counts) + method.outlier_class,
        method.num_prototypes(class_counts),
    )
    return Network(model, backbones.portable(model), outputs, method.projection, prototypes)
