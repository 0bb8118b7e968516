"""cifar10lt_small.py with the recipe of plus.py, at no more cost.

    python train.py --config=configs/cifar10lt_small_plus.py

docs/results.md has what was measured on stand-in data.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    return base_config("plus:cifar10lt_small")
