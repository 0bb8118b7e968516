"""COCL on CIFAR100-LT, with the paper's settings.

    python train.py --config=configs/cifar100lt.py

The paper reports AUROC 78.25, FPR95 74.09 and accuracy 46.41. docs/results.md has our runs.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.train = config.data.test = config.eval.paper_test = "cifar100"
    config.data.outliers = "random300k"
    config.data.color_profiles = False  # the authors' code ignores them
    # SC-OOD's lists, as the authors test. Without them, three sets come from their publishers.
    lists = "scood/imglist/benchmark_cifar100"
    config.data.ood = config.eval.paper_ood = (
        f"texture={lists}/test_texture.txt|dtd,svhn={lists}/test_svhn.txt|svhn,"
        f"cifar={lists}/test_cifar10.txt|cifar10,tin={lists}/test_tin.txt,"
        f"lsun={lists}/test_lsun.txt,places365={lists}/test_places365.txt"
    )
    config.data.validation_ood = "cifar10:train"  # no test set has these
    config.method.variant = "released"  # it gives the paper's figures; "paper" is as printed
    return config
