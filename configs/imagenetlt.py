"""COCL on ImageNet-LT, as the authors' code has it. `imagenetlt:paper` is the equations as printed.

    cocl prepare --config=imagenetlt    # lists what must come by hand
    python train.py --config=configs/imagenetlt.py

The paper reports AUROC 71.85, FPR95 75.60 and accuracy 51.11. The authors' code gives the OOD test
images, and only those, random training augmentation, and ours does not, so the first two figures
may not be comparable. We have not run it in full.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config(variant: str = "released") -> ConfigDict:
    config = base_config()
    config.data.train = "imagenet/ImageNet_LT_train.txt"
    config.data.test = "imagenet/ImageNet_LT_val.txt"  # as the authors; PASCL uses _test.txt
    config.eval.paper_test = config.data.test
    # The lists under the authors' names, or under shorter ones.
    config.data.outliers = (
        "imagenet10k/imagenet_extra_1k_wnid_list_picture.txt|imagenet10k/imagenet_extra.txt"
    )
    config.data.ood = config.eval.paper_ood = (
        "imagenet_1k_ood=imagenet10k/imagenet_ood_test_1k_wnid_list_picture.txt"
        "|imagenet10k/imagenet_1k_ood.txt"
    )
    config.data.color_profiles = False  # the authors' code ignores them
    config.data.image_size = 224
    config.data.resize = "center_crop"
    config.data.crop = "resized"
    config.model.name = "resnet50"
    config.model.stem = "imagenet"
    config.train.optimizer = "sgd"  # for either variant: see docs/method.md
    config.train.learning_rate = 0.1
    config.method.variant = variant
    if variant == "released":
        config.method.outlier_weight = 0.02
        config.method.tail_weight = config.method.head_weight = 0.01
    return config
