"""Accuracy and AUROC on held-out images while a run trains. It never bears on the weights."""

import dataclasses
import logging
from typing import Any

import numpy as np

from cocl_jax.classifier.encoder import Encoder
from cocl_jax.classifier.head import Head, build_head
from cocl_jax.data import datasets, splits
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.manifest import Dataset
from cocl_jax.metrics import ood_metrics, rate_by_group
from cocl_jax.runs.checkpoints import weights_in
from cocl_jax.runs.history import Line
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support import hosts, partition
from cocl_jax.training import feeds

_log = logging.getLogger(__name__)
_SAMPLE = 2000


class Validator:
    """Decodes its images once, and compiles once. It uses the method's score before any fit."""

    def __init__(self, encoder: Encoder, head: Head, known: ImageSet, unknown: ImageSet) -> None:
        def load(images: ImageSet) -> tuple[np.ndarray, ImageSet]:
            pixels, readable = feeds.load(encoder.decoder, images, "validation", np.asarray)
            return pixels[hosts.my_rows(len(pixels))], readable

        each = max(1, _SAMPLE // len(known.class_names))
        self._known, readable = load(known.take(partition.rows_of_each_class(known.labels, each)))
        self._labels, self._counts = readable.labels, encoder.class_counts
        self._unknown = load(splits.at_most(unknown, _SAMPLE))[0] if unknown else None
        self._encoder, self._head = encoder, head

    def __call__(self, arrays: dict[str, Any]) -> Line:
        encoder = dataclasses.replace(self._encoder, weights=weights_in(arrays))

        def judge(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            decision, _ = self._head.compiled(encoder.batched(in_bulk=True)(pixels))
            return hosts.concatenate(decision.label), hosts.concatenate(decision.ood_score)

        labels, scores = judge(self._known)
        accuracy = rate_by_group(labels == self._labels, self._labels, self._counts)
        line = {f"accuracy_{group}": rate for group, rate in accuracy.items() if rate is not None}
        if self._unknown is not None:
            unknown = judge(self._unknown)[1]
            if np.isfinite(scores).all() and np.isfinite(unknown).all():
                line["auroc"] = ood_metrics(scores, unknown).auroc
        _log.info("Validation: %s.", ", ".join(f"{key} {x:.1f}" for key, x in line.items()))
        return {f"validation/{key}": x for key, x in line.items()}


def prepare(
    settings: TrainingSettings, data: Dataset, blank: Encoder, steps: int
) -> Validator | None:
    """None if the run is too short for validation, or has nothing held out."""
    if not 0 < settings.train.validate_every <= steps:
        return None
    if not (held_out := datasets.validation_known(settings.sets, data)):
        _log.info("No images are held out, so there is no validation. Set data.validation.")
        return None
    own = settings.changed({"eval.head": "network", "eval.score": "method"})
    head = build_head(own, blank.class_counts)
    unknown = datasets.validation_unknown(settings.sets, data)
    return Validator(blank, head, held_out, unknown)
