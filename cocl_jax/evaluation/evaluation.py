"""From a model and its test sets to figures. The model is never changed."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cocl_jax import detectors
from cocl_jax.classifier import fitting
from cocl_jax.classifier.extractor import EncodedSet, Extracted
from cocl_jax.classifier.head import DiscriminantHead
from cocl_jax.classifier.model import Model
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.manifest import Dataset
from cocl_jax.errors import UserError
from cocl_jax.evaluation import figures_of_merit
from cocl_jax.evaluation.figures_of_merit import Metrics, Scored
from cocl_jax.openset import p_values
from cocl_jax.support import hosts, progress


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
    metrics: Metrics = figures_of_merit.compute(model.head, judged, ood) | {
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
        metrics["by_group"]["out_of_fold"] = figures_of_merit.of_groups(out_of_fold(model))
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
        found[name] = figures_of_merit.detection(model.class_counts, test, ood)
    ranked = dict(sorted(found.items(), key=lambda item: -item[1]["mean"]["auroc"]))
    metrics = evaluation.metrics | {"scores": ranked, "skipped_scores": skipped}
    return evaluation._replace(metrics=metrics)
