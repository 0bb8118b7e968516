"""Our recipe against the paper's, and with each of its parts put back as the paper has it.

cocl sweep plus --config=clean_protocol --config.data.dir=FOLDER --seeds=3
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

_recipe = runpy.run_path(str(Path(__file__).parents[1] / "plus.py"))["recipe"]
_BATCHES = ("epochs", "batch_size", "outlier_batch_size")
_OPTIMIZER = ("optimizer", "learning_rate", "weight_decay", "warmup_share", "decay_every")
_SGD = {"train.optimizer": "sgd", "train.learning_rate": 0.1, "train.weight_decay": 1e-3}


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    plus = _recipe(config)
    but_loss = {key: value for key, value in plus.items() if not key.startswith("method.")}
    return {
        "The paper's recipe": {},
        "Plus": plus,
        "with the paper's loss": but_loss,
        "with the paper's batches": plus | {f"train.{k}": config.train[k] for k in _BATCHES},
        "with the paper's optimiser": plus | {f"train.{k}": config.train[k] for k in _OPTIMIZER},
        "with SGD": plus | _SGD,
        "without source hiding": plus | {"data.hide_source": False},
        "with the energy score": plus | {"method.outlier_score": False},
    }
