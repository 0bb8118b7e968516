"""cifar100lt.py with the recipe of plus.py, at no more cost.

    python train.py --config=configs/cifar100lt_plus.py

We have not run it at this size.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    return base_config("plus:cifar100lt")
