"""From scored sets to the content of `metrics.json`, in percent."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cocl_jax import priors
from cocl_jax.classifier.extractor import EncodedSet, Extracted
from cocl_jax.classifier.head import Decision, Head, Logits
from cocl_jax.data.image_set import ImageSet
from cocl_jax.metrics import OodMetrics, mean_by_class, ood_metrics, rate_by_group
from cocl_jax.openset import intervals
from cocl_jax.openset.calibration import Calibration

Metrics = dict[str, Any]
# The paper's tables of head, and of tail, against OOD keep this fraction of the classes.
_SIDE_FRACTION = 0.3


class Scored(NamedTuple):
    """A set's readable images, with a row for each in the rest."""

    images: ImageSet
    outputs: Extracted
    decision: Decision
    logits: Logits

    @classmethod
    def of(cls, head: Head, part: EncodedSet) -> "Scored":
        return cls(*part, *head.judge(part.outputs))

    @property
    def scores(self) -> np.ndarray:
        return self.decision.ood_score


def _mean(sets: Iterable[Mapping[str, Any]]) -> dict[str, float | None]:
    listed = list(sets)
    columns = {name: [figures[name] for figures in listed] for name in OodMetrics._fields}
    return {name: float(np.mean(x)) if x else None for name, x in columns.items()}


def _detection(id_scores: np.ndarray, ood: Scored) -> dict[str, Any]:
    scores, is_known = ood.scores, ood.images.is_known
    known, unknown = np.concatenate([id_scores, scores[is_known]]), scores[~is_known]
    figures = ood_metrics(known, unknown)._asdict() | {"n_id": len(known), "n_ood": len(unknown)}
    if ood.decision.is_unknown is not None:  # a score that is only ranked has no threshold
        figures["rejected"] = 100 * float(ood.decision.is_unknown[~is_known].mean())
    return figures


def _against_ood(classes: np.ndarray, test: Scored, ood: Mapping[str, Scored]) -> dict[str, Any]:
    rows = np.isin(test.images.labels, classes)
    pairs = [(test.scores[rows], each.scores[~each.images.is_known]) for each in ood.values()]
    return _mean(ood_metrics(*pair)._asdict() for pair in pairs if rows.any())


def _rates(holds: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> Metrics:
    balanced = 100 * float(np.nanmean(mean_by_class(holds, labels, len(counts))))
    return rate_by_group(holds, labels, counts) | {"balanced": balanced}


def _effective_images(test: Scored, counts: np.ndarray) -> dict[str, float]:
    """For each key of `_rates`, what its interval rests on."""
    images = test.images
    weights = {"all": images.counts(), "balanced": np.ones(len(counts))}
    return {
        name: intervals.effective_count(images.labels, images.groups, 1.0 * each)
        for name, each in (weights | priors.accuracy_groups(counts)).items()
        if each @ images.counts()
    }


def _by_class(head: Head, calibration: Calibration, test: Scored) -> dict[str, dict[str, Any]]:
    labels, size = test.images.labels, len(test.images.class_names)
    precision = mean_by_class(test.decision.label == labels, test.decision.label, size)
    columns = {
        "training": head.class_counts,
        "tested": test.images.counts(),
        "accuracy": 100 * mean_by_class(test.decision.label == labels, labels, size),
        "called": np.bincount(test.decision.label, minlength=size),
        "precision": np.where(test.images.counts(), 100 * precision, np.nan),
        "accepted": 100 * mean_by_class(~test.decision.is_unknown, labels, size),
        "calibration": calibration.counts,
    }
    return {
        name: {key: None if np.isnan(x[c]) else x[c].item() for key, x in columns.items()}
        for c, name in enumerate(test.images.class_names)
    }


def detection(class_counts: np.ndarray, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    by_set = {name: _detection(test.scores, each) for name, each in ood.items()}
    head = priors.head_classes(class_counts, _SIDE_FRACTION)
    tail = priors.tail_classes(class_counts, _SIDE_FRACTION)
    return {
        "ood": by_set,
        "mean": _mean(by_set.values()),
        "head_against_ood": _against_ood(head, test, ood),
        "tail_against_ood": _against_ood(tail, test, ood),
    }


def of_groups(scored: Scored, rows: Any = slice(None)) -> Metrics:
    images, decision = scored.images.take(rows), scored.decision
    sizes = {"images": len(images), "groups": len(np.unique(np.asarray(images.groups)))}
    holds = {"accuracy": decision.label[rows] == images.labels}
    holds["accepted"] = ~decision.is_unknown[rows]
    return sizes | {key: 100 * float(x.mean()) for key, x in holds.items() if images}


def compute(head: Head, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    labels, counts, calibration = test.images.labels, head.class_counts, head.calibration
    assert calibration
    is_right, raw = test.decision.label == labels, test.logits.raw[:, : len(counts)]
    confidence = test.decision.confidence
    is_corrected = (raw != test.logits.for_verdict).any() or calibration.rebalancing.offsets.any()
    metrics = {
        "accuracy": _rates(is_right, labels, counts),
        "accuracy_uncalibrated": _rates(raw.argmax(axis=1) == labels, labels, counts),
        "calibration": bool(is_corrected),
        "calibration_error": intervals.calibration_error(confidence, is_right, labels),
        "effective_images": _effective_images(test, counts),
        **detection(counts, test, ood),
        "accepted": _rates(~test.decision.is_unknown, labels, counts),
        "thresholds": {
            "acceptance": round(100 * head.acceptance, 6),
            "held_out": calibration.held_out,
            "images": int(calibration.counts.sum()),
        },
        "classes": _by_class(head, calibration, test),
    }
    if (is_seen := test.images.is_seen) is not None and is_seen.any():
        metrics["by_group"] = {"seen": of_groups(test, is_seen), "new": of_groups(test, ~is_seen)}
    return metrics
