"""COCL on CIFAR10-LT, with the paper's settings.

    python train.py --config=configs/cifar10lt.py

The paper reports AUROC 93.28, FPR95 30.88 and accuracy 81.56. We have not run it in full.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.train = config.data.test = "cifar10"
    config.data.outliers = "random300k"
    config.data.ood = config.eval.paper_ood = (
        "texture=dtd,svhn=svhn,cifar=cifar100,"
        "tin=scood/imglist/benchmark_cifar10/test_tin.txt,"
        "lsun=scood/imglist/benchmark_cifar10/test_lsun.txt,"
        "places365=scood/imglist/benchmark_cifar10/test_places365.txt"
    )
    return config
