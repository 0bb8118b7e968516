"""Low-rank adapters on a pretrained transformer, for the data of the config that is named.

    python train.py --config=adapters:cifar100lt
    cocl train --config=adapters --config.data.train=photos/ --workdir=runs/birds

Pretraining makes its figures not comparable with the paper's. docs/results.md has ours.
"""

from ml_collections import ConfigDict

from cocl_jax import base_config

_RECIPE = {
    "model.name": "dinov2_small",
    "model.pretrained": "default",
    "model.chosen": "",
    "model.frozen_stages": 0,
    "model.adapter_rank": 16,
    "model.classifier": "cosine",
    "data.color_jitter": False,
    "data.balance": 0.0,
    "train.epochs": 3,
    "train.min_steps": 200,
    "train.batch_size": 64,
    "train.outlier_batch_size": 8,
    "train.optimizer": "adamw",
    "train.learning_rate": 2e-3,
    "train.weight_decay": 0.01,
    "train.warmup_share": 0.1,
    "train.decay_every": "step",
    "train.log_every": 10,
}


def get_config(name: str = "photos") -> ConfigDict:
    config = base_config(name)
    if not config.train.epochs:  # a trained network cannot be judged out of fold
        config.data.test_share = config.data.calibration_share = 0.15
    elif config.eval.score == "method":
        config.eval.score = "gen"
    # That score and these losses were among the best on images that are in no test set.
    config.method = {"name": "ocl", "tau": 1.0} if config.data.outliers else {"name": "adjusted"}
    config.update_from_flattened_dict(_RECIPE)
    if config.data.image_size < 112:  # small images are stored and augmented as they are
        config.model.input_size = 112
    elif not config.eval.paper_test:  # a user's photos, in about the same memory
        config.data.image_size, config.train.batch_size = 168, 32
    return config
