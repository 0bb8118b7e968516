"""Your own photographs, on pretrained features. docs/own-data.md walks through it.

    cocl train --config=photos --config.data.train=photos/ --config.data.unlabeled=field/

No network is trained: an `OpenSetClassifier` is fitted on the features. `photos:fast` is one small
encoder, for robots and phones. `photos:best` offers more, and takes longer. For another encoder,
add `--config.model.name=hf:NAME`.
"""

from ml_collections import ConfigDict

from cocl_jax import UserError, base_config

# The encoders to choose from, and the images' side.
_KINDS = {
    "": ("dinov2_small:2+siglip2_base", 224),
    "fast": ("dinov2_small", 280),
    "best": ("dinov2_small:2+dinov2_base+siglip2_base", 224),
}


def get_config(kind: str = "") -> ConfigDict:
    if kind not in _KINDS:
        raise UserError(f"There is no photos:{kind}. Use photos, photos:fast or photos:best.")
    config = base_config()
    config.data.test_share = 0.0
    config.data.max_outliers = 2000
    config.model.name, config.data.image_size = _KINDS[kind]
    config.model.chosen = "auto"
    config.model.pretrained = "default"
    config.model.middle_tokens = True
    config.train.epochs = 0
    config.eval.head = "discriminant"
    return config
