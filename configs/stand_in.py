"""A CIFAR config with only its data changed: the paper's images, stand-in outliers and OOD sets.

    python train.py --config=stand_in:cifar100lt --config.data.dir=FOLDER

docs/results.md describes the archives that FOLDER must hold, and has what to expect.
"""

from ml_collections import ConfigDict

from cocl_jax import UserError, base_config

_OTHER_CIFAR = {"cifar10": "cifar100", "cifar100": "cifar10"}


def get_config(name: str = "cifar100lt") -> ConfigDict:
    config = base_config(name)
    if (dataset := config.data.train) not in _OTHER_CIFAR:
        raise UserError(f"{name} does not train on CIFAR. Try stand_in:cifar100lt.")
    config.data.train = f"{dataset}_train_lt100.tar.gz"
    config.data.test = config.eval.paper_test = f"{dataset}_test.tar.gz"
    config.data.outliers = "aux_tin_main.tar.gz"
    if dataset == "cifar10":  # these outliers overlap the classes of CIFAR-100
        config.data.outliers += ",aux_tin_cifar10_only.tar.gz"
    config.data.ood = (
        f"cifar={_OTHER_CIFAR[dataset]}_test.tar.gz,"
        "texture=ood_texture.tar.gz,places=ood_places.tar.gz,tin=ood_tin.tar.gz"
    )
    config.data.validation_ood = ""
    return config
