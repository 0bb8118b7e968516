"""COCL on CIFAR10-LT, with the paper's settings.

    python train.py --config=configs/cifar10lt.py

The paper reports AUROC 93.28, FPR95 30.88 and accuracy 81.56. docs/results.md has our runs.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.train = config.data.test = config.eval.paper_test = "cifar10"
    config.data.outliers = "random300k"
    config.data.color_profiles = False  # the authors' code ignores them
    # SC-OOD's lists, as the authors test. Without them, three sets come from their publishers.
    lists = "scood/imglist/benchmark_cifar10"
    config.data.ood = config.eval.paper_ood = (
        f"texture={lists}/test_texture.txt|dtd,svhn={lists}/test_svhn.txt|svhn,"
        f"cifar={lists}/test_cifar100.txt|cifar100,tin={lists}/test_tin.txt,"
        f"lsun={lists}/test_lsun.txt,places365={lists}/test_places365.txt"
    )
    config.data.validation_ood = "cifar100:train"  # no test set has these
    config.method.variant = "released"  # it gives the paper's figures; "paper" is as printed
    return config
