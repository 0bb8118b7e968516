"""Ranks every detector on one model's outputs. Each is a new model, which is fitted and judged."""

import dataclasses

from cocl_jax import detectors
from cocl_jax.classifier import fitting
from cocl_jax.classifier.extractor import EncodedSet
from cocl_jax.data.manifest import Dataset
from cocl_jax.errors import UserError
from cocl_jax.evaluation import figures_of_merit
from cocl_jax.evaluation.evaluation import Evaluation, out_of_fold
from cocl_jax.evaluation.figures_of_merit import Scored
from cocl_jax.support import progress


def rank_scores(evaluation: Evaluation, data: Dataset) -> Evaluation:
    """Adds every detector's figures to the metrics, as `--score=all` does.

    Args:
        evaluation: from `evaluate`.
        data: the same as that had.
    """
    if not evaluation.ood:
        raise UserError(
            "Ranking the scores needs an OOD set. Add --ood=NAME=SOURCE, or to a file of outputs "
            "ood_NAME_logits."
        )
    model, found, skipped = evaluation.model, {}, {}
    train, own = model.encoder.extract(data.train, "training"), model.settings.eval.score
    names = dict.fromkeys([*detectors.names(), own])
    for name in progress.bar("Ranking", len(names), " scores", iterable=names):
        other = (
            model if name == own else dataclasses.replace(model, head=model.head.with_score(name))
        )
        if needed := fitting.lacking(other, bool(data.train)):
            skipped[name] = f"needs {needed}"
            continue
        if data.test:
            head = fitting.with_detector(other.head, train, model.encoder.last_layer)
            test = Scored.of(head, EncodedSet(*evaluation.test[:2]))
        else:
            other = dataclasses.replace(
                other, settings=model.settings.changed({"eval.score": name})
            )
            other = fitting.refit(other, model.examples)
            head, test = other.head, out_of_fold(other)
        ood = {key: Scored.of(head, EncodedSet(*x[:2])) for key, x in evaluation.ood.items()}
        found[name] = figures_of_merit.detection(model.class_counts, test, ood)
    ranked = dict(sorted(found.items(), key=lambda item: -item[1]["mean"]["auroc"]))
    return evaluation._replace(
        metrics=evaluation.metrics | {"scores": ranked, "skipped_scores": skipped}
    )
