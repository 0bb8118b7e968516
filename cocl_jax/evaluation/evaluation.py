"""From a model and its test sets to the content of `metrics.json`, in percent."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cocl_jax import detectors, metrics as measures, priors
from cocl_jax.classifier import fitting
from cocl_jax.classifier.extractor import EncodedSet, Extracted
from cocl_jax.classifier.head import Decision, DiscriminantHead, Head, Logits
from cocl_jax.classifier.model import Model
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.manifest import Dataset
from cocl_jax.errors import UserError
from cocl_jax.metrics import OodMetrics, effective_count, mean_by_class, ood_metrics, rate_by_group
from cocl_jax.openset import p_values
from cocl_jax.openset.calibration import Calibration
from cocl_jax.support import hosts, progress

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
        name: effective_count(images.labels, images.groups, 1.0 * each)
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


def _all_detection(class_counts: np.ndarray, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    by_set = {name: _detection(test.scores, each) for name, each in ood.items()}
    head = priors.head_classes(class_counts, _SIDE_FRACTION)
    tail = priors.tail_classes(class_counts, _SIDE_FRACTION)
    sides = {x: [by_set[name] for name in ood if name.startswith(f"{x}_")] for x in ("near", "far")}
    return {side: _mean(sets) for side, sets in sides.items() if sets} | {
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


def _figures(head: Head, test: Scored, ood: Mapping[str, Scored]) -> Metrics:
    labels, counts, calibration = test.images.labels, head.class_counts, head.calibration
    assert calibration
    is_right, raw = test.decision.label == labels, test.logits.raw[:, : len(counts)]
    confidence = test.decision.confidence
    is_corrected = (raw != test.logits.for_verdict).any() or calibration.rebalancing.offsets.any()
    metrics = {
        "accuracy": _rates(is_right, labels, counts),
        "accuracy_uncalibrated": _rates(raw.argmax(axis=1) == labels, labels, counts),
        "calibration": bool(is_corrected),
        "calibration_error": measures.calibration_error(confidence, is_right, labels),
        "effective_images": _effective_images(test, counts),
        **_all_detection(counts, test, ood),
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


class Evaluation(NamedTuple):
    """How one model did.

    Attributes:
        model: the one that was evaluated.
        test: its test `.images`, with their `.outputs`, `.logits` and `.decision`.
        ood: the same for each OOD set, by name.
        metrics: the content of `metrics.json`.
    """

    model: Model
    test: Scored
    ood: dict[str, Scored]
    metrics: Metrics


def to_judge(images: ImageSet, is_learnt: np.ndarray, name: str) -> np.ndarray:
    """A mask of the images that count: all of a benchmark, or else those that were not learnt."""
    if images.is_benchmark:
        return np.ones(len(images), bool)
    if images and is_learnt.all():
        raise UserError(f"The model learns from every image of {name}, or a copy. Test on others.")
    return ~is_learnt


def out_of_fold(model: Model) -> Scored:
    """The training images as a test set: each as a head scored it that had not seen it."""
    held_out = model.kept and model.kept.out_of_fold
    if not (held_out and len(held_out.rows) and isinstance(model.head, DiscriminantHead)):
        raise UserError("There are no images to test on. Add some, or set data.test.")
    rows = model.examples.train.take(held_out.rows)
    refs, is_known = model.originals.refs(rows), np.zeros(len(rows.names), bool)
    images = ImageSet(refs, rows.labels, model.class_names, is_known, rows.groups)
    judged = model.head.judge_scores(held_out.scores, held_out.logits)
    return Scored(images, Extracted(rows.features), *judged)


def _cross_fitted(model: Model, test: Scored) -> Scored:
    """A test image that set the threshold is judged by one that the other folds set."""
    found = np.array([model.cross_fitted.get(md5, np.nan) for md5 in test.images.hashes])
    is_unknown = p_values.is_unknown(found, model.head.acceptance)
    is_unknown = np.where(np.isnan(found), test.decision.is_unknown, is_unknown)
    return test._replace(decision=test.decision._replace(is_unknown=is_unknown))


def _metrics(model: Model, test: Scored, ood: dict[str, Scored], data: Dataset) -> Metrics:
    sets_threshold = bool(data.test) and not model.cross_fitted.keys().isdisjoint(data.test.hashes)
    judged = _cross_fitted(model, test) if sets_threshold else test
    metrics: Metrics = _figures(model.head, judged, ood) | {
        "model": model.checksum,
        "method": model.settings.method_name,
        "step": model.encoder.step,
        "score": model.settings.eval.score,
        "device": hosts.describe_devices(),
        "mean_is_papers": data.has_papers_ood,
        "missing_ood": [*data.missing_ood],
    }
    if sets_threshold:
        metrics["thresholds"]["cross_fitted"] = True
    if isinstance(model.head, DiscriminantHead):
        metrics |= {"head": "discriminant", "out_of_fold": not data.test}
    if "by_group" in metrics and model.kept and model.kept.out_of_fold:
        metrics["by_group"]["out_of_fold"] = of_groups(out_of_fold(model))
    return metrics | dict(model.kept.summary if model.kept else {})


def evaluate(model: Model, data: Dataset) -> Evaluation:
    """Judges a model on the test and OOD sets. It fits nothing, and changes nothing.

    Images that the model learnt from, and their copies, are left out and counted.
    """
    model.require_verdicts()
    sets, scored, left_out = [("test", data.test), *data.ood.items()], [], {}
    for (name, _), (images, outputs) in zip(sets, model.encoder.extract_each(sets), strict=True):
        is_judged = to_judge(images, model.has_learnt(images), name)
        if not is_judged.all():
            left_out[name] = int((~is_judged).sum())
        part = EncodedSet(images, outputs).take(is_judged)
        scored.append(Scored.of(model.head, part) if images else out_of_fold(model))
    test, ood = scored[0], dict(zip(data.ood, scored[1:], strict=True))
    with progress.clock("Computing the figures"):
        metrics = _metrics(model, test, ood, data) | {"left_out": left_out}
    return Evaluation(model, test, ood, metrics)


def rank_scores(evaluation: Evaluation, data: Dataset) -> Evaluation:
    """Adds every detector's figures to the metrics, as `--score=all` does."""
    if not evaluation.ood:
        raise UserError(
            "Ranking the scores needs an OOD set. Add --ood=NAME=SOURCE, or to a file of outputs "
            "ood_NAME_logits."
        )
    model, found, skipped = evaluation.model, {}, {}
    train, own = model.encoder.extract(data.train, "training"), model.settings.eval.score
    names = dict.fromkeys([*detectors.names(), own])
    for name in progress.bar("Ranking", len(names), " scores", iterable=names):
        head = model.head if name == own else model.head.with_score(name)
        other = dataclasses.replace(model, head=head)
        if needed := fitting.lacking(other, bool(data.train)):
            skipped[name] = f"needs {needed}"
            continue
        if data.test:
            head = fitting.with_detector(other.head, train, model.encoder.last_layer)
            test = Scored.of(head, EncodedSet(*evaluation.test[:2]))
        else:
            settings = model.settings.changed({"eval.score": name})
            other = fitting.refit(dataclasses.replace(other, settings=settings), model.examples)
            head, test = other.head, out_of_fold(other)
        ood = {key: Scored.of(head, EncodedSet(*x[:2])) for key, x in evaluation.ood.items()}
        found[name] = _all_detection(model.class_counts, test, ood)
    ranked = dict(sorted(found.items(), key=lambda item: -item[1]["mean"]["auroc"]))
    metrics = evaluation.metrics | {"scores": ranked, "skipped_scores": skipped}
    return evaluation._replace(metrics=metrics)
