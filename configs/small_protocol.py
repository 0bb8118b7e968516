"""The small configs on stand-in data. This is not the paper's benchmark.

    python train.py --config=small_protocol:cifar10 --config.data.dir=FOLDER

docs/results.md describes the archives that FOLDER must hold, and has what to expect.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config(dataset: str = "cifar10") -> ConfigDict:
    return base_config(f"stand_in:small:{dataset}lt")
