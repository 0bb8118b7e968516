"""A model as plain arrays, in a run's folder or in a `.cocl` file."""

import dataclasses
import os
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from cocl_jax.classifier.encoder import Encoder
from cocl_jax.classifier.explaining import Explainer
from cocl_jax.classifier.head import Head, build_head
from cocl_jax.classifier.model import ROLES, AnyModel, Bank, Examples, Model, Rows, thumbnail
from cocl_jax.data.contents import Learnt
from cocl_jax.encoders.backbones.base import Placement, Variables
from cocl_jax.encoders.network import Network
from cocl_jax.errors import UserError
from cocl_jax.methods.base import build_network
from cocl_jax.openset.calibration import Calibration, Rebalancing
from cocl_jax.openset.discriminant import Discriminant
from cocl_jax.openset.drift import Baseline
from cocl_jax.openset.heads import HeldOut
from cocl_jax.openset.p_values import Reference
from cocl_jax.runs import files, model_file
from cocl_jax.runs.folder import StoredRun, record
from cocl_jax.runs.model_file import Json
from cocl_jax.runs.settings import DEFAULTS, PATH_KEYS, Settings
from cocl_jax.support.python_files import Named


def _fitted(head: Head, arrays: Mapping[str, Any]) -> Head:
    calibration = Calibration(
        Reference(**arrays["reference"]),
        Rebalancing(**arrays["rebalancing"]),
        arrays["counts"],
        bool(arrays["held_out"]),
        bool(arrays["is_fixed"]),
        arrays.get("floors"),
        Baseline(**arrays["usual"]) if "usual" in arrays else None,
    )
    learned = Discriminant(**arrays["head"]) if "head" in arrays else arrays.get("method")
    detector = head.detector.replace(**arrays.get("detector", {}))
    return dataclasses.replace(head, learned=learned, detector=detector, calibration=calibration)


def _examples(arrays: Mapping[str, Any]) -> Examples:
    train, held_out, outliers, unlabeled = (Rows(**arrays[role]) for role in ROLES)
    out_of_fold = HeldOut(**arrays["out_of_fold"]) if "out_of_fold" in arrays else None
    rest = bool(arrays["finds_groups"]), out_of_fold, arrays.get("summary", {}), arrays.get("site")
    return Examples(train, held_out, outliers, unlabeled, *rest)


def load(kind: type[AnyModel], run: StoredRun, changes: Mapping[str, Any]) -> AnyModel:
    """`changes` are config keys that do not bear on the model, such as where its images lie."""
    stored, arrays = run.model()
    settings, counts = stored.settings.changed(changes), stored.class_counts
    network = build_network(settings.model, settings.method, counts)
    head = build_head(settings, counts)
    encoder = Encoder(network, arrays["weights"], settings.decoder, counts, int(arrays["step"]))
    try:
        head = _fitted(head, arrays["fitted"]) if "fitted" in arrays else head
    except (KeyError, TypeError) as error:
        raise UserError(
            f"The calibration in {run.path} does not fit its detector ({error}). Repeat the "
            "training command, which trains nothing again."
        ) from error
    banks = {x["name"]: Bank(x["patches"], x["usual"]) for x in arrays.get("banks", {}).values()}
    learnt = Learnt(**arrays["learnt"]) if "learnt" in arrays else None
    kept = _examples(arrays["examples"]) if "examples" in arrays else None
    rest = learnt, kept, banks, stored.renamed, arrays.get("cross_fitted", {})
    model = kind(settings, stored.class_names, head.suited(encoder), head, *rest)
    return model.with_metrics(arrays.get("metrics"))


def load_network(
    workdir: str | os.PathLike[str], step: int | None = None, method_file: Named = None
) -> tuple[Network, Variables]:
    """A plain Flax module in float32, and its variables, from a run or a `.cocl` file.

    `module.apply(variables, pixels)` takes (N, H, W, 3) pixels in 0-1, and gives `.logits` before
    any correction, and `.features`. A `photos` model has only `module.encode(variables, pixels)`.
    `step` picks a kept checkpoint, and `method_file` is as in `Classifier.load`.
    """
    encoder = load(Model, StoredRun.open(workdir, method_file, step), {}).encoder
    plain = encoder.network.placed(Placement("cpu"), cpu_convolution=False, dtype="float32")
    return plain, encoder.weights["variables"]


def write(model: Model, file: IO[bytes]) -> None:
    banks, head = enumerate(model.banks.items()), model.head
    learned = "head" if isinstance(head.learned, Discriminant) else "method"
    arrays = {
        "weights": model.encoder.weights,
        "step": model.encoder.step,
        "fitted": vars(model.calibration)
        | {learned: head.learned, "detector": head.detector.arrays},
        "learnt": model.learnt and model.learnt.arrays,
        "examples": model.kept and model.kept._replace(summary=Json(model.kept.summary)),  # type: ignore[arg-type]
        "banks": {str(n): bank._asdict() | {"name": Json(name)} for n, (name, bank) in banks},
        "cross_fitted": Json(model.cross_fitted),
        "metrics": Json(model.metrics),
    }
    about = record(model.settings.config, model.class_names, model.class_counts, model.renamed)
    model_file.write(file, about, arrays)


def _without_paths(settings: Settings) -> Settings:
    changes = {key: DEFAULTS[key] for key in PATH_KEYS}
    for key in ("name", "pretrained"):
        value = settings.config.model[key]
        if os.path.isabs(source := value.removeprefix("hf:")) and ".py:" not in source:
            changes[f"model.{key}"] = value.removesuffix(source) + os.path.basename(source)
    return settings.changed(changes)


def _anonymous(model: Model, with_thumbnails: bool) -> Examples:
    """With no path, and with no image or file name unless thumbnails are wanted."""

    def blank(rows: Rows) -> Rows:
        nothing = np.full(len(rows.names), "", object)
        return rows._replace(names=nothing, thumbnails=nothing.copy())

    examples, seen = model.examples.map(blank), np.zeros(len(model.class_names), int)
    train = model.examples.train
    for row, (path, label) in enumerate(zip(train.names, train.labels, strict=True)):
        seen[label] += 1
        examples.train.names[row] = f"{model.class_names[label]} #{seen[label]}"
        if with_thumbnails:
            (pixels,) = model.originals.pixels(train.take([row]))
            if pixels is None:
                raise UserError(f"{path} is not at hand for its thumbnail. Put it back.")
            examples.train.names[row] += f"/{os.path.basename(path)}"
            examples.train.thumbnails[row] = thumbnail(pixels)
    return examples


def save(model: Model, output: str, overwrite: bool, thumbnails: bool) -> None:
    """Such a file may be sent on, so it says nothing of where the images lie."""
    path = files.of_format(output, model_file.SUFFIX)
    outputs = files.Outputs.at(path, overwrite)
    kept = model.kept and _anonymous(model, thumbnails)
    banks = Explainer(model).all_banks() if kept and thumbnails else {}
    settings = _without_paths(model.settings)
    sent = dataclasses.replace(model, settings=settings, kept=kept, banks=banks)
    with outputs.open(path.name) as file:
        write(sent.with_metrics(model.metrics), file)
