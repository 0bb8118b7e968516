"""Turns what an earlier release stored into today's format. No other file knows the old one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from flax.traverse_util import flatten_dict

from cocl_jax.runs import defaults

FORMAT = 2

# What a run did before each of these keys existed, which is not the key's default.
_BEFORE_THE_KEY = {
    "data.find_groups": False,
    "data.transparency": "ignore",
    "data.pixel_range": "full",
    "data.reader": 1,
    "data.bands": "ignore",
    "data.color_profiles": False,
}
_GONE = ("model.cpu_kernels", "model.cpu_dtype", "eval.thresholds")
_RENAMED = {("eval.score", "mahalanobis++"): "mahalanobis", ("data.transparency", "grey"): "auto"}
_THRESHOLDS = ("thresholds", "gap_weight", "calibration_counts", "held_out")

# The names of a study's runs are a hash of what differs from these, and from today's defaults.
NAMING_DEFAULTS = {"method.unit_features": True, "data.color_profiles": False}
# Results that a run or a study may hold although it has no record of what we wrote.
UNRECORDED = (
    *("calibration.npz", "metrics.json", "report.html", "scores.csv", "split.csv"),
    *("tables.md", "tables.tex", "tables.csv"),
)


def record(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of `config.json`, with the config's values by dotted key."""
    values = flatten_dict(stored["config"], sep=".")
    if stored["format"] > 1:
        return stored | {"config": values}
    origin = stored.get("origin") or {"shipped": "", "keys": []}
    method, implied = values["method.name"], dict(_BEFORE_THE_KEY)
    implied |= {"method.unit_features": True} if method == "patt" else {}
    implied |= {"data.augment": "if_streamed"} if values.get("model.frozen_stages") else {}
    values = implied | {key: _RENAMED.get((key, str(x)), x) for key, x in values.items()}
    dtypes = values["model.dtype"], values.get("model.cpu_dtype", "float32")
    if dtypes == ("auto", "float32") and str(values["model.name"]).startswith("resnet"):
        values["model.dtype"] = implied["model.dtype"] = "float32"
    gone = [*_GONE, *["method.adapt_at_test", "method.deviations"] * (method == "adaptod")]
    if method != "cocl" and (".py:" not in str(method) or values.get("method.variant") == "paper"):
        gone.append("method.variant")
    if not values["train.epochs"]:
        gone += filter(defaults.is_for_training, values)
    values = {key: x for key, x in values.items() if key not in gone}
    kept = [key for key, x in implied.items() if values.get(key) == x and key not in origin["keys"]]
    return stored | {"config": values, "origin": origin | {"kept": kept}}


def fitted(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The content of `calibration.npz`."""
    new = _from_format_1(arrays) if "thresholds" in arrays else dict(arrays)
    if "head.means" in new:
        new.setdefault("head.outlier_spreads", np.ones(len(new["head.outlier_means"]), np.float32))
    return new


def _from_format_1(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    ours = (*_THRESHOLDS, "scale", "offsets", "fitted_for")
    new = {k if "." in k else f"detector.{k}": x for k, x in arrays.items() if k not in ours}
    limits, gap_weight, counts, held_out = (arrays[name] for name in _THRESHOLDS)
    identity = str(arrays["fitted_for"]).removesuffix(", p-values").replace("++", "")
    new |= {"fitted_for": np.array(identity), "counts": counts, "held_out": held_out}
    new["rebalancing.scale"] = arrays.get("scale", np.array(1, np.float32))
    new["rebalancing.offsets"] = arrays.get("offsets", np.zeros(len(limits), np.float32))
    new["is_fixed"] = np.array("reference.knots" not in new)
    if new["is_fixed"]:  # a threshold for each class: the p-value is 0 past it, and otherwise 1
        new |= {"reference.allowances": limits, "reference.gap_weight": gap_weight}
        new["reference.knots"] = new["reference.levels"] = np.zeros(1, np.float32)
    if "head.means" in new:  # with no limit to the distance from the classes
        new.setdefault("head.raw_means", np.zeros_like(new["head.means"]))
        new.setdefault("head.reach", np.full(1, np.inf, np.float32))
    if "detector.centres" in new:
        new.setdefault("detector.allowances", np.array(0, np.float32))
    return new
