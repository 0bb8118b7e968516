"""The small protocol on CIFAR10-LT, with outliers and an OOD set that no resizing gives away.

    python scripts/make_clean_protocol.py FOLDER
    python train.py --config=clean_protocol --config.data.dir=FOLDER

It tests on the last 70% of each class. Choose settings on the rest, with `clean_protocol:tuning`.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config(part: str = "test") -> ConfigDict:
    config = base_config("small_protocol:cifar10")
    config.data.outliers = "clean/outliers.npz"
    config.data.test = f"clean/known_{part}.npz"
    config.data.ood = f"cifar=clean/near_{part}.npz"
    return config
