"""Reads a classifier's parts from a run folder or a `.cocl` file, and writes such a file."""

import contextlib
import dataclasses
import json
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from flax.traverse_util import unflatten_dict

from cocl_jax.classifier.fitted import FILE
from cocl_jax.errors import UserError
from cocl_jax.runs import config as configs
from cocl_jax.runs import files, migrate, model_file, weights
from cocl_jax.runs.defaults import DEFAULTS, PATH_KEYS
from cocl_jax.runs.folder import Run
from cocl_jax.runs.outputs import Outputs

if TYPE_CHECKING:
    from cocl_jax.classifier.classifier import Classifier


class Stored(NamedTuple):
    step: int
    checkpoint: dict[str, Any]
    fitted: dict[str, np.ndarray]
    metrics: dict[str, Any] | None


def read(run: Run) -> Stored:
    if model_file.is_one(run.path):
        record, arrays = model_file.record(run.path), files.read_tensors(run.path)
        if arrays.keys() != {"weights", "fitted"}:
            raise UserError(f"{run.path} is damaged. Save the model again.")
        return Stored(record["step"], arrays["weights"], arrays["fitted"], record["metrics"])
    if (newest := weights.newest(run.path)) is None:
        raise UserError(f"{run.path} has no checkpoint yet. Let its training run longer.")
    metrics = None
    with contextlib.suppress(OSError, ValueError):  # an evaluation writes it again
        metrics = json.loads((run.path / "metrics.json").read_bytes())
    is_current = isinstance(metrics, dict) and metrics.get("step") == newest[0]
    fitted = migrate.fitted(files.read_arrays(run.path / FILE))
    return Stored(*newest, fitted, metrics if is_current else None)


def save(classifier: "Classifier", output: str, overwrite: bool) -> None:
    if (path := files.absolute(output)).suffix.lower() != model_file.SUFFIX:
        raise UserError(f"End the name of a saved model in {model_file.SUFFIX}, not as {output}.")
    outputs, settings = Outputs.at(path, overwrite), classifier.settings
    changes = {f"eval.{key}": x for key, x in dataclasses.asdict(settings.eval).items()}
    changes |= {key: DEFAULTS[key] for key in PATH_KEYS}  # the file may be sent on
    for key in ("name", "pretrained"):
        value = vars(settings.model)[key]
        if os.path.isabs(source := value.removeprefix("hf:")) and ".py:" not in source:
            changes[f"model.{key}"] = value.removesuffix(source) + os.path.basename(source)
    config = configs.acting(settings.config)
    config |= {key: x for key, x in changes.items() if key in config}
    record = {
        "format": migrate.FORMAT,
        "config": unflatten_dict(config, sep="."),
        "class_names": classifier.class_names,
        "class_counts": classifier.class_counts.tolist(),
        "fingerprints": {},
        "notes": [],
        "step": classifier.step,
        "metrics": classifier.metrics,
    }
    arrays = {"weights": classifier.weights, "fitted": classifier.fitted.to_arrays()}
    with outputs.open(path.name) as file:
        files.write_tensors(file, arrays, model_file.metadata(record))
