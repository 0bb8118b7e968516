"""COCL on a long-tailed cut of Fashion-MNIST that ships with the package.

    python train.py --config=demo

Six kinds of clothing are known. Shirts and boots are the outliers; bags and sandals stay unseen.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.train = "demo:train"
    config.data.calibration = "demo:calibration"
    config.data.test = "demo:test"
    config.data.outliers = "demo:outliers"
    config.data.ood = "bags=demo:bags,sandals=demo:sandals"
    config.data.image_size = 28
    config.data.crop = "none"
    config.data.color_jitter = False
    config.model.width = 8
    config.train.epochs = 8
    config.train.batch_size = 64
    config.train.outlier_batch_size = 64
    config.train.learning_rate = 3e-3
    config.train.log_every = 10
    return config
