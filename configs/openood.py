"""A config with only its data changed: OpenOOD v1.5's lists, with its near and far OOD sets.

    python train.py --config=openood:cifar100lt --config.data.dir=FOLDER

FOLDER holds `benchmark_imglist/` and the images, as OpenOOD's own script downloads them. Its
tables are for balanced training sets, which on CIFAR `--config.data.imbalance=1` gives.
"""

from ml_collections import ConfigDict

from cocl_jax import UserError, base_config

_FAR_FROM_CIFAR = ("mnist", "svhn", "texture", "places365")
_NEAR_AND_FAR = {
    "cifar10": (("cifar100", "tin"), _FAR_FROM_CIFAR),
    "cifar100": (("cifar10", "tin"), _FAR_FROM_CIFAR),
    "imagenet": (("ssb_hard", "ninco"), ("inaturalist", "textures", "openimage_o")),
}


def get_config(name: str = "cifar100lt") -> ConfigDict:
    config = base_config(name)
    if (benchmark := config.data.train.partition("/")[0]) not in _NEAR_AND_FAR:
        raise UserError(f"{name} does not train on CIFAR or ImageNet. Try openood:cifar100lt.")
    lists, (near, far) = f"benchmark_imglist/{benchmark}", _NEAR_AND_FAR[benchmark]
    sets = [f"near_{x}={lists}/test_{x}.txt" for x in near]
    sets += [f"far_{x}={lists}/test_{x}.txt" for x in far]
    config.data.ood = ",".join(sets)
    config.data.test = config.eval.paper_test = f"{lists}/test_{benchmark}.txt"
    config.data.calibration = f"{lists}/val_{benchmark}.txt"
    config.data.find_groups = False  # the lists are taken as they are published
    if benchmark == "imagenet":
        config.data.validation_ood = f"{lists}/val_openimage_o.txt"
        return config
    config.data.train, config.data.imbalance = f"{lists}/train_{benchmark}.txt", 100.0
    config.data.outliers = f"{lists}/train_tin597.txt"
    config.data.validation_ood = f"{lists}/val_tin.txt"
    config.data.resize = "square"
    return config
