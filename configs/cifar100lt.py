"""COCL on CIFAR100-LT, with the paper's settings.

    python train.py --config=configs/cifar100lt.py

The paper reports AUROC 78.25, FPR95 74.09 and accuracy 46.41. We have not run it in full.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.train = config.data.test = "cifar100"
    config.data.outliers = "random300k"
    config.data.ood = config.eval.paper_ood = (
        "texture=dtd,svhn=svhn,cifar=cifar10,"
        "tin=scood/imglist/benchmark_cifar100/test_tin.txt,"
        "lsun=scood/imglist/benchmark_cifar100/test_lsun.txt,"
        "places365=scood/imglist/benchmark_cifar100/test_places365.txt"
    )
    return config
