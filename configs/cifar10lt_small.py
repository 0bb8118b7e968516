"""CIFAR10-LT at a size for a laptop: a quarter of the width, for 15 epochs.

    python train.py --config=configs/cifar10lt_small.py

docs/results.md has what to expect on stand-in data.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config("cifar10lt")
    config.model.width = 16
    config.train.epochs = 15
    return config
