"""Our recipe against the paper's, and with each of its parts put back as the paper has it.

cocl sweep plus --config=clean_protocol --config.data.dir=FOLDER --seeds=3
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

_recipe = runpy.run_path(str(Path(__file__).parents[1] / "plus.py"))["recipe"]
_BATCHES = ("epochs", "batch_size", "outlier_batch_size")
_OPTIMIZER = ("optimizer", "learning_rate", "weight_decay", "warmup_share", "decay_every")


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    plus = _recipe(config)
    but_loss = {key: value for key, value in plus.items() if not key.startswith("method.")}
    whole_logit = plus | {"method.outlier_logit_weight": 1.0}
    return {
        "The paper's recipe": {},
        "Plus": plus,
        "with the paper's loss": but_loss,
        "with the paper's batches": plus | {f"train.{k}": config.train[k] for k in _BATCHES},
        "with the paper's optimiser": plus | {f"train.{k}": config.train[k] for k in _OPTIMIZER},
        "without source hiding": plus | {"data.hide_source": False},
        "with the paper's score": whole_logit,
        "with the energy score": whole_logit | {"method.outlier_score": False},
    }
