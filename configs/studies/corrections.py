"""OE against OCL under three long-tail corrections: the paper's first table.

cocl sweep corrections --config=cifar10lt --seeds=6
"""

from ml_collections import ConfigDict

_CORRECTIONS = {
    "": "none",
    " + re-weighting": "reweight",
    " + tau-norm": "tau_norm",
    " + logit adjustment": "logit_adjustment",
}


def get_rows(config: ConfigDict) -> dict[str, dict[str, object]]:
    rows: dict[str, dict[str, object]] = {
        method.upper() + suffix: {"method.name": method, "method.correction": correction}
        for method in ("oe", "ocl")
        for suffix, correction in _CORRECTIONS.items()
    }
    return rows | {"COCL": {}}
