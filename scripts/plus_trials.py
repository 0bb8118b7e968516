"""The study that chose the plus recipe's settings. It belongs on the tuning part alone.

cocl sweep scripts/plus_trials.py --config=clean_protocol:tuning --config.data.dir=FOLDER
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

_ablation = runpy.run_path(str(Path(__file__).parents[1] / "configs/studies/plus.py"))["get_rows"]


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    rows = _ablation(config)
    plus, no_jitter = rows["Plus"], {"data.color_jitter": False}
    return {
        "Plus": plus,
        "with the energy score": rows["with the energy score"],
        "with the fused score": plus | {"eval.score": "fused"},
        "no colour jitter": plus | no_jitter,
        "no colour jitter, twice the rate": plus | no_jitter | {"train.learning_rate": 0.01},
        "no colour jitter, SGD": rows["with SGD"] | no_jitter,
        "no colour jitter, no source hiding": rows["without source hiding"] | no_jitter,
    }
