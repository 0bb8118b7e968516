"""The plus recipe on a smaller network, to pass the paper's accuracy for a small part of its cost.

    python train.py --config=speed_run:cifar100lt

docs/results.md has what was measured.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config(name: str = "cifar100lt") -> ConfigDict:
    config = base_config(f"plus:{name}")
    config.model.name = "resnet10"
    config.model.width = 32
    config.method.label_smoothing = 0.1
    config.data.color_jitter = False
    config.train.epochs = 34
    config.train.outlier_batch_size = 16
    config.train.learning_rate = 0.01
    return config
