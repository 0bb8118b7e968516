"""Evaluates anyone's network, from an `.npz` file of its logits and features."""

import dataclasses
import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from etils import epath

from cocl_jax import steps
from cocl_jax.classifier.encoder import Encoded, Encoder
from cocl_jax.classifier.extractor import EncodedSet, Extracted, Layer
from cocl_jax.data.contents import Learnt
from cocl_jax.data.image_set import NO_LABEL, NOTHING, ImageRef, ImageSet, InMemory
from cocl_jax.data.manifest import Dataset
from cocl_jax.data.sources import arrays
from cocl_jax.errors import UserError, log, some, suggest
from cocl_jax.evaluation import evaluation
from cocl_jax.reports import report
from cocl_jax.runs import config as configs, files
from cocl_jax.runs.settings import Settings
from cocl_jax.support import buckets, hosts

_LABELLED = ("train", "test", "calibration")
_KEYS = [f"{part}_{kind}" for part in _LABELLED for kind in ("logits", "features", "labels")]
_KEYS += ["classifier_weight", "classifier_bias", "class_names"]
_NO_PIXELS = InMemory({})  # so a report finds no image to show
_SETTINGS = ("eval.score", "eval.acceptance", "eval.rebalance")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class StoredOutputs(Encoder):
    """It stands in for the network that made them. An image's key is its part and its row."""

    parts: Mapping[str, Extracted]
    layer: Layer | None

    @property
    def last_layer(self) -> Layer | None:
        return self.layer

    def _batches(self, refs: Iterable[ImageRef], in_bulk: bool) -> Iterator[Encoded]:
        for part, keys in itertools.groupby((ref.key for ref in refs), operator.itemgetter(0)):
            rows = np.array([row for _, row in keys])
            outputs = jax.tree.map(operator.itemgetter(rows), self.parts[part])
            yield Encoded([""] * len(rows), [None] * len(rows), outputs)


class _Reader(NamedTuple):
    arrays: Mapping[str, np.ndarray]

    def numbers(self, key: str, *shape: int | None) -> np.ndarray:
        """A finite array of this shape, where None is any size but 0."""
        if key not in self.arrays:
            raise UserError(f"it has no {key}. Add that array.")
        x = self.arrays[key]
        pairs = zip(x.shape, shape, strict=False)
        if x.ndim != len(shape) or not x.size or any(n not in (size, None) for size, n in pairs):
            wanted = ", ".join(str(size or "any") for size in shape)
            raise UserError(f"{key} has shape {x.shape}, where ({wanted}) would fit the rest.")
        if x.dtype.kind not in "fiu" or not np.isfinite(x := x.astype(np.float32)).all():
            raise UserError(f"{key} must hold finite numbers. Check how it was computed.")
        return x

    def labels(self, part: str, rows: int | None, classes: int) -> np.ndarray:
        labels = self.numbers(f"{part}_labels", rows)
        if wrong := [f"{x:g}" for x in np.setdiff1d(labels, np.arange(classes))]:
            raise UserError(
                f"{part}_labels holds {some(wrong)}. A label is a logit's column, from 0 to "
                f"{classes - 1}; images of no class belong in ood_NAME_logits."
            )
        return labels.astype(np.int32)

    def class_names(self, width: int) -> tuple[str, ...]:
        counts = np.bincount(self.labels("train", None, width), minlength=max(width - 1, 2))
        if empty := np.flatnonzero(counts == 0).tolist():
            raise UserError(
                f"train_labels has no image of class {some(map(str, empty))}, of {width} logits. "
                "Give the whole training set, and number its classes from 0."
            )
        names = self.arrays.get("class_names", np.arange(len(counts))).astype(str).ravel().tolist()
        if not len(names) == len(set(names)) == len(counts):
            raise UserError(f"class_names must hold {len(counts)} different names, by label.")
        return tuple(names)

    def part(self, name: str, names: tuple[str, ...], width: int, depth: int) -> EncodedSet:
        logits = self.numbers(f"{name}_logits", None, width)
        rows, advice = len(logits), "Save what goes into the softmax."
        if logits.min() >= 0 and np.allclose(logits.sum(axis=1), 1, atol=1e-2):
            raise UserError(f"{name}_logits holds probabilities. {advice}")
        if logits.max() <= 0 and np.allclose(np.exp(logits).sum(axis=1), 1, atol=1e-3):
            raise UserError(f"{name}_logits holds the logs of probabilities. {advice}")
        features = self.numbers(f"{name}_features", rows, depth) if depth else logits[:, :0]
        labels = np.full(rows, NO_LABEL, np.int32)
        if name in _LABELLED:
            labels = self.labels(name, rows, len(names))
        refs = [ImageRef(f"{name}[{row}]", _NO_PIXELS, (name, row)) for row in range(rows)]
        hashes = np.array([ref.name for ref in refs], object)
        images = ImageSet(refs, labels, names, np.zeros(rows, bool), hashes=hashes)
        return EncodedSet(images, Extracted(features, logits, logits, features))

    def layer(self, train: Extracted) -> Layer | None:
        width, depth = train.logits.shape[1], train.features.shape[1]
        if "classifier_weight" not in self.arrays or not depth:
            return None
        kernel = self.numbers("classifier_weight", width, depth).T
        rest = train.logits - train.features @ kernel
        has_bias = "classifier_bias" in self.arrays
        bias = self.numbers("classifier_bias", width) if has_bias else rest.mean(axis=0)
        if np.abs(rest - bias).mean() > 0.05 * train.logits.std():  # room for half precision
            log.warning(
                "classifier_weight and classifier_bias do not turn train_features into "
                "train_logits, so they are not used. Save the last layer's input as the features."
            )
            return None
        return {"kernel": kernel, "bias": bias}


def _parse(arrays: Mapping[str, np.ndarray]) -> tuple[Dataset, dict[str, Extracted], Layer | None]:
    """docs/detectors.md describes the arrays. An error's text is to follow the file's name."""
    sets = {key: re.fullmatch(r"ood_(.+)_(?:logits|features)", key) for key in arrays}
    ood = list(dict.fromkeys(match[1] for match in sets.values() if match))
    for key in (key for key, match in sets.items() if not match and key not in _KEYS):
        advice = suggest(key, [*_KEYS, "ood_NAME_logits", "ood_NAME_features"])
        log.warning("The array %s is not used. %s", key, advice)
    reader = _Reader(arrays)
    logits = reader.numbers("train_logits", None, None)
    has_features = any(key.endswith("_features") for key in arrays)
    depth = reader.numbers("train_features", None, None).shape[1] if has_features else 0
    names = reader.class_names(width := logits.shape[1])
    wanted = ["train", "test", *(f"ood_{name}" for name in ood)]
    if any(key.startswith("calibration_") for key in arrays):
        wanted.append("calibration")
    parts = {name: reader.part(name, names, width, depth) for name in wanted}
    train, test, calibration = (parts[x].images if x in parts else NOTHING for x in _LABELLED)
    unknown = {name: parts[f"ood_{name}"].images for name in ood}
    data = Dataset(train, test, calibration, ood=unknown, learnt=Learnt.of([], None))
    outputs = {name: x.outputs for name, x in parts.items()}
    return data, outputs, reader.layer(outputs["train"])


def report_beside(output: str) -> epath.Path:
    return files.of_format(output, ".json").with_suffix(".html")


def evaluate(
    file: str, overrides: Mapping[str, Any], output: str | None, every_score: bool, overwrite: bool
) -> evaluation.Metrics:
    """The logits are taken as they are. With `output`, it writes the metrics and a report."""
    configs.resolve({}, overrides)
    if others := sorted(overrides.keys() - set(_SETTINGS)):
        raise UserError(f"{some(others)} cannot act on outputs. Only {some(_SETTINGS)} can.")
    if output:
        page_name, path = report_beside(output).name, files.absolute(output)
        (outputs := files.Outputs.at(path, overwrite)).require(page_name)
    if not buckets.exists(source := buckets.absolute(file)):
        raise UserError(f"{file} was not found. Check the path.")
    loaded = arrays.load(buckets.on_disk(source))
    try:
        data, parts, layer = _parse(loaded if isinstance(loaded, dict) else {})
    except UserError as error:
        raise UserError(f"Cannot use {file}: {error}") from error

    counts = data.train.counts()
    has_outlier_class = parts["test"].logits.shape[1] > len(counts)
    method = "ocl" if has_outlier_class else "msp"
    config = configs.resolve({}, {**overrides, "method.name": method})
    settings = Settings.of(config)
    network = steps.build_network(settings.model, settings.method, counts)  # it never runs
    about: Any = network, {}, settings.decoder, counts, 1, settings.method
    has_features = parts["train"].features.shape[1] > 0
    encoder = StoredOutputs(*about, has_features=has_features, parts=parts, layer=layer)
    model = steps.fit(encoder, steps.build_head(settings, counts), data, settings)
    found = steps.evaluate(model, data)
    found = steps.rank_scores(found, data) if every_score else found
    found.metrics.update(step=None, method=None)
    found.metrics.update(outputs=Path(file).name, outlier_class=has_outlier_class)
    if output and hosts.is_first():
        keys = {key: configs.flatten(config)[key] for key in _SETTINGS}
        page = report.of_evaluation(Path(file).name, found, keys)
        outputs.write({path.name: files.as_json(found.metrics), page_name: page})
    return found.metrics
