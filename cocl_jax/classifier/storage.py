"""Reads a classifier's parts from a run folder or a `.cocl` file, and writes such a file."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import safetensors
from flax.traverse_util import unflatten_dict

from cocl_jax.classifier import album, examples
from cocl_jax.classifier.examples import Examples, text_as_array
from cocl_jax.classifier.fitted import FILE
from cocl_jax.classifier.patches import Bank
from cocl_jax.errors import UserError
from cocl_jax.runs import config as configs
from cocl_jax.runs import files, migrate, model_file, weights
from cocl_jax.runs.defaults import DEFAULTS, PATH_KEYS
from cocl_jax.runs.folder import Run
from cocl_jax.runs.outputs import Outputs

if TYPE_CHECKING:
    from cocl_jax.classifier.classifier import Classifier


class Kept(NamedTuple):
    """What a classifier keeps of its training images."""

    examples: Examples | None = None
    thumbnails: Mapping[str, bytes] = {}  # by the examples' names
    banks: Mapping[str, Bank] = {}  # by class

    def to_arrays(self) -> dict[str, Any]:
        if self.examples is None:
            return {}
        banks = {
            str(n): x._asdict() | {"name": text_as_array(name)}
            for n, (name, x) in enumerate(self.banks.items())
        }
        thumbnails = album.to_arrays(self.thumbnails)
        return {"examples": self.examples.to_arrays(), "thumbnails": thumbnails, "banks": banks}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Kept":
        if "examples" not in arrays:
            return cls()
        banks = {
            json.loads(x.pop("name").tobytes()): Bank(**x) for x in arrays.get("banks", {}).values()
        }
        return cls(
            Examples.from_arrays(arrays["examples"]), album.from_arrays(arrays["thumbnails"]), banks
        )


class Stored(NamedTuple):
    step: int
    checkpoint: dict[str, Any]
    fitted: dict[str, np.ndarray]
    metrics: dict[str, Any] | None
    kept: Kept


def _kept_in(run: Run, step: int) -> Kept:
    """Nothing, if the file is absent, stale or damaged: the training command writes it again."""
    with contextlib.suppress(OSError, KeyError, safetensors.SafetensorError):
        if (run.path / examples.FILE).exists():
            arrays = files.read_tensors(run.path / examples.FILE)
            return Kept.from_arrays(arrays if arrays["step"] == step else {})
    return Kept()


def read(run: Run) -> Stored:
    if model_file.is_one(run.path):
        record, arrays = model_file.record(run.path), files.read_tensors(run.path)
        if not arrays.keys() >= {"weights", "fitted"}:
            raise UserError(f"{run.path} is damaged. Save the model again.")
        fitted, kept = migrate.fitted(arrays["fitted"]), Kept.from_arrays(arrays)
        return Stored(record["step"], arrays["weights"], fitted, record["metrics"], kept)
    if (newest := weights.newest(run.path)) is None:
        raise UserError(f"{run.path} has no checkpoint yet. Let its training run longer.")
    metrics = None
    with contextlib.suppress(OSError, ValueError):  # an evaluation writes it again
        metrics = json.loads((run.path / "metrics.json").read_bytes())
    is_current = isinstance(metrics, dict) and metrics.get("step") == newest[0]
    fitted = migrate.fitted(files.read_arrays(run.path / FILE))
    return Stored(*newest, fitted, metrics if is_current else None, _kept_in(run, newest[0]))


def _to_send(classifier: "Classifier", with_thumbnails: bool) -> Kept:
    """With no path, and with no image or file name unless thumbnails are wanted."""
    if (own := classifier.kept.examples) is None:
        return Kept()
    names = {role: np.full(len(rows.names), "", object) for role, rows in own.by_role.items()}
    seen, thumbnails = np.zeros(len(classifier.class_names), int), {}
    for row, (path, label) in enumerate(zip(own.train.names, own.train.labels, strict=True)):
        seen[label] += 1
        name = f"{classifier.class_names[label]} #{seen[label]}"
        if with_thumbnails:
            if (pixels := classifier.album.pixels(path)) is None:
                raise UserError(
                    f"{path} is not at hand for its thumbnail. Put it back, or do without."
                )
            name += f"/{os.path.basename(path)}"
            thumbnails[name] = album.thumbnail(pixels)
        names["train"][row] = name
    for label in range(len(seen)):
        classifier.explainer.bank(label)
    return Kept(own.renamed(names), thumbnails, classifier.explainer.banks)


def save(classifier: "Classifier", output: str, overwrite: bool, thumbnails: bool) -> None:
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
    arrays |= _to_send(classifier, thumbnails).to_arrays()
    with outputs.open(path.name) as file:
        files.write_tensors(file, arrays, model_file.metadata(record))
