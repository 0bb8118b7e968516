"""Your own photographs, on DINOv2's features. docs/own-data.md walks through it.

    cocl train --config=photos --config.data.train=photos/ --workdir=runs/weeds

No network is trained: an `OpenSetClassifier` is fitted on the features. For another encoder, add
`--config.model.name=hf:NAME`.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.data.test_share = 0.0
    config.data.max_outliers = 2000
    config.data.image_size = 280
    config.model.name = "dinov2_small"
    config.model.pretrained = "dinov2"
    config.model.middle_tokens = True
    config.train.epochs = 0
    config.eval.head = "discriminant"
    return config
