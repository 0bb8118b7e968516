"""From a network's outputs to its metrics, with one detector or with all."""

from collections.abc import Sized
from typing import NamedTuple

import jax
import numpy as np

from cocl_jax import detectors
from cocl_jax.classifier import fitting
from cocl_jax.classifier.decider import Decider
from cocl_jax.classifier.examples import Examples
from cocl_jax.classifier.extractor import EncodedSet
from cocl_jax.data.pipeline import groups
from cocl_jax.errors import UserError
from cocl_jax.evaluation import figures_of_merit, findings, novelty, scoring
from cocl_jax.evaluation.extraction import EncodedSets
from cocl_jax.evaluation.figures_of_merit import Metrics
from cocl_jax.evaluation.scoring import Scored
from cocl_jax.openset.estimator import OpenSetClassifier
from cocl_jax.support import hosts, progress
from cocl_jax.support.python_files import split


class Assessment(NamedTuple):
    decider: Decider
    test: Scored
    ood: dict[str, Scored]
    metrics: Metrics
    examples: Examples | None  # None if nothing was fitted


def _lacking(decider: Decider, parts: EncodedSets) -> str | None:
    """What the decider's score needs, and cannot have."""
    detector, fitting_sets = decider.detector, parts.fitting_sets
    if detector.needs_features and not parts.test.outputs.features.shape[1]:
        return "features"
    is_method_fitted = not decider.method.fits or decider.fitted.method is not None
    is_head_fitted = not decider.settings.fits_head or decider.fitted.head is not None
    if fitting_sets is None and not (detector.is_fitted and is_method_fitted and is_head_fitted):
        return "the run's training images"
    if fitting_sets and detector.needs_last_layer and fitting_sets.score_layer is None:
        return "a linear last layer (classifier_weight)"
    return None


def _open_set(decider: Decider, parts: EncodedSets) -> OpenSetClassifier | None:
    """Where more is wanted of it than its head: its folds, or what it made of unlabelled images."""
    sets, test = parts.fitting_sets, parts.test.images
    is_wanted = sets and (
        not test or sets.unlabeled or (sets.is_untrained and test.is_seen is not None)
    )
    return fitting.open_set(decider.settings, sets.examples) if sets and is_wanted else None


def _scored(
    decider: Decider, parts: EncodedSets, model: OpenSetClassifier | None
) -> tuple[Scored, dict[str, Scored]]:
    ood = {name: scoring.score(decider, part) for name, part in parts.ood.items()}
    if model and parts.fitting_sets and not parts.test.images:
        return scoring.out_of_fold(decider, parts.fitting_sets.train, model.out_of_fold_), ood
    return scoring.score(decider, parts.test), ood


def _of_pool(
    decider: Decider, pool: EncodedSet, train: EncodedSet, model: OpenSetClassifier
) -> Metrics:
    """Counts of the unlabelled images. The clusters are those that a review shows."""
    found, is_unknown = model.unlabeled_, decider.compiled(pool.outputs).is_unknown
    assert found
    rejected = pool.outputs.features[is_unknown]
    numbers = findings.clusters(rejected, train.outputs.features, train.images.labels)
    masks = {
        "strangers": found.is_stranger,
        "familiar": found.is_familiar,
        "shifted": found.is_shifted,
    }
    counts = {name: int(x.sum()) for name, x in (masks | {"rejected": is_unknown}).items()}
    return {"images": len(pool.images), **counts, "clusters": len(np.unique(numbers))}


def _ranking(decider: Decider, parts: EncodedSets) -> Metrics:
    """Every detector's figures, from the best mean AUROC down."""
    found, skipped = {}, {}
    names = dict.fromkeys(detectors.names())
    names |= {decider.settings.score: None} if split(decider.settings.score) else {}
    with progress.bar("Ranking", len(names), " scores") as bar:
        for name in names:
            other = decider if name == decider.settings.score else decider.with_score(name)
            if lacking := _lacking(other, parts):
                skipped[name] = f"needs {lacking}"
            else:
                if parts.fitting_sets and not other.detector.is_fitted:
                    other = fitting.fit_detector(other, parts.fitting_sets)
                scored = _scored(
                    other, parts, None if parts.test.images else _open_set(other, parts)
                )
                found[name] = figures_of_merit.detection(other.class_counts, *scored)
            bar.update()
    ranked = sorted(found.items(), key=lambda item: -item[1]["mean"]["auroc"])
    return {"scores": dict(ranked), "skipped_scores": skipped}


def require_something_to_rank(ood: Sized) -> None:
    if not len(ood):
        raise UserError(
            "Ranking the scores needs an OOD set. Add --ood=NAME=SOURCE, or to a file of outputs "
            "ood_NAME_logits."
        )


def assess(decider: Decider, parts: EncodedSets, every_score: bool = False) -> Assessment:
    """Fits the decider if it has no calibration and there is data for one, and scores the sets."""
    if lacking := _lacking(decider, parts):
        raise UserError(f"This score needs {lacking}. Provide that, and run this again.")
    sets, model = parts.fitting_sets, _open_set(decider, parts)
    examples = None
    if sets and not decider.fitted.calibration:
        examples = sets.examples.thinned()
        decider = fitting.fit(decider, sets, model)
        if not decider.fitted.calibration:
            decider = fitting.on_test_images(
                decider, parts.test, parts.is_unseen, parts.test_fingerprint
            )
    test, ood = _scored(decider, parts, model)
    zeros, fitted = np.zeros_like(test.outputs.logits[:1]), decider.fitted.calibration
    shift = jax.jit(lambda x: decider.method.calibrate(x, decider.class_counts))(zeros)
    is_shifted = not np.array_equal(shift, zeros)
    is_rebalanced = bool(fitted and np.any(fitted.rebalancing.offsets))
    is_own_test = bool(
        fitted
        and fitted.test_set == parts.test_fingerprint
        and len(fitted.cross_fitted) == len(test.images)
    )
    judged = scoring.cross_fitted(decider, test) if is_own_test else test
    metrics: Metrics = figures_of_merit.compute(decider, judged, ood) | {
        "score": decider.settings.score,
        "calibration": is_shifted or decider.method.fits or is_rebalanced,
        "device": hosts.describe_devices(),
    }
    if is_own_test:
        metrics["thresholds"]["cross_fitted"] = True
    if sets and model and len(model.out_of_fold_.rows) and "by_group" in metrics:
        scored = scoring.out_of_fold(decider, sets.train, model.out_of_fold_)
        rows = np.ones(len(scored.images), bool)
        metrics["by_group"]["out_of_fold"] = figures_of_merit.of_groups(scored, rows)
    if decider.settings.fits_head:
        metrics |= {"head": decider.settings.head, "out_of_fold": not parts.test.images}
        if sets:
            metrics["estimate"] = novelty.estimate(decider, sets)
            metrics["groups"] = groups.note(sets.train.images)
    if sets and sets.unlabeled and model:
        metrics["unlabeled"] = _of_pool(decider, sets.unlabeled, sets.train, model)
    ranking = _ranking(decider, parts) if every_score else {}
    return Assessment(decider, test, ood, metrics | ranking, examples)
