"""From scored sets to the content of `metrics.json`, in percent."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cocl_jax import priors
from cocl_jax.classifier.decider import Decider
from cocl_jax.evaluation import intervals
from cocl_jax.evaluation.scoring import Scored
from cocl_jax.metrics import OodMetrics, mean_by_class, ood_metrics, rate_by_group

Metrics = dict[str, Any]
# The paper's tables of head, and of tail, against OOD keep this fraction of the classes.
_SIDE_FRACTION = 0.3


def _mean(sets: Iterable[Mapping[str, Any]]) -> dict[str, float | None]:
    listed = list(sets)
    return {
        name: float(np.mean([figures[name] for figures in listed])) if listed else None
        for name in OodMetrics._fields
    }


def _detection(id_scores: np.ndarray, ood: Scored) -> dict[str, Any]:
    scores, is_known = ood.scores, ood.images.is_known
    known, unknown = np.concatenate([id_scores, scores[is_known]]), scores[~is_known]
    figures = ood_metrics(known, unknown)._asdict() | {"n_id": len(known), "n_ood": len(unknown)}
    if ood.decision.is_unknown is not None:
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


def _by_class(decider: Decider, test: Scored) -> dict[str, dict[str, Any]]:
    labels, size = test.images.labels, len(test.images.class_names)
    columns = {
        "training": decider.class_counts,
        "tested": test.images.counts(),
        "accuracy": 100 * mean_by_class(test.decision.label == labels, labels, size),
        "called": np.bincount(test.decision.label, minlength=size),
        "precision": 100 * mean_by_class(test.decision.label == labels, test.decision.label, size),
    }
    if fitted := decider.fitted.calibration:
        columns["accepted"] = 100 * mean_by_class(~test.decision.is_unknown, labels, size)
        columns["calibration"] = fitted.counts
    return {
        name: {key: None if np.isnan(x[c]) else x[c].item() for key, x in columns.items()}
        for c, name in enumerate(test.images.class_names)
    }


def _acceptance(decider: Decider, test: Scored) -> Metrics:
    if not (fitted := decider.fitted.calibration):
        return {}
    accepted = ~test.decision.is_unknown
    return {
        "accepted": _rates(accepted, test.images.labels, decider.class_counts),
        "thresholds": {
            "acceptance": round(100 * decider.settings.acceptance, 6),
            "held_out": fitted.held_out,
            "images": int(fitted.counts.sum()),
            "finite": bool(np.isfinite(fitted.limits(decider.settings.acceptance)).all()),
        },
    }


def detection(class_counts: np.ndarray, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    by_set = {name: _detection(test.scores, each) for name, each in ood.items()}
    head, tail = (
        side(class_counts, _SIDE_FRACTION) for side in (priors.head_classes, priors.tail_classes)
    )
    return {
        "ood": by_set,
        "mean": _mean(by_set.values()),
        "head_against_ood": _against_ood(head, test, ood),
        "tail_against_ood": _against_ood(tail, test, ood),
    }


def of_groups(scored: Scored, rows: np.ndarray) -> Metrics:
    images, decision = scored.images, scored.decision
    holds = {"accuracy": decision.label == images.labels}
    holds |= {} if decision.is_unknown is None else {"accepted": ~decision.is_unknown}
    sizes = {"images": int(rows.sum()), "groups": len(np.unique(np.asarray(images.groups)[rows]))}
    return sizes | {key: 100 * float(x[rows].mean()) for key, x in holds.items() if rows.any()}


def _by_novelty(test: Scored) -> Metrics:
    """The rates of test images whose group or photo training has seen, and of the rest."""
    if (is_seen := test.images.is_seen) is None:
        return {}
    return {"by_group": {"seen": of_groups(test, is_seen), "new": of_groups(test, ~is_seen)}}


def compute(decider: Decider, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    labels, counts = test.images.labels, decider.class_counts
    raw_labels = test.outputs.logits[:, : len(counts)].argmax(axis=1)
    return {
        "accuracy": _rates(test.decision.label == labels, labels, counts),
        "accuracy_uncalibrated": _rates(raw_labels == labels, labels, counts),
        "calibration_error": intervals.calibration_error(
            test.decision.confidence, test.decision.label == labels, labels
        ),
        "effective_images": _effective_images(test, counts),
        **detection(counts, test, ood),
        **_acceptance(decider, test),
        **_by_novelty(test),
        "classes": _by_class(decider, test),
    }
