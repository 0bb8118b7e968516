"""The config that is named, at a size for a laptop: a quarter of the width, for 15 epochs.

    python train.py --config=small:cifar10lt

docs/results.md has what to expect on stand-in data.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config(name: str = "cifar10lt") -> ConfigDict:
    config = base_config(name)
    config.model.width = 16
    config.train.epochs = 15
    if config.method.name == "cocl" and config.model.stem == "cifar":
        config.method.variant = "paper"  # the better one at this size, though not at full size
    return config
