"""From a network's outputs to its metrics, with one detector or with all."""

from collections.abc import Sized
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cocl_jax import detectors
from cocl_jax.data.pipeline import groups
from cocl_jax.errors import UserError
from cocl_jax.evaluation import figures_of_merit, novelty, scoring
from cocl_jax.evaluation.extraction import Parts
from cocl_jax.evaluation.figures_of_merit import Metrics
from cocl_jax.evaluation.scoring import Scored
from cocl_jax.inference import fitting
from cocl_jax.inference.decider import Decider
from cocl_jax.support import hosts, progress
from cocl_jax.support.python_files import split


class Assessment(NamedTuple):
    decider: Decider
    test: Scored
    ood: dict[str, Scored]
    metrics: Metrics


def _lacking(decider: Decider, parts: Parts) -> str | None:
    """What the decider's score needs, and cannot have."""
    detector, material = decider.detector, parts.material
    if detector.needs_features and not parts.test.outputs.features.shape[1]:
        return "features"
    is_method_fitted = not decider.method.fits or decider.fitted.method is not None
    is_head_fitted = not decider.settings.fits_head or decider.fitted.head is not None
    if material is None and not (detector.is_fitted and is_method_fitted and is_head_fitted):
        return "the run's training images"
    if material and detector.needs_last_layer and material.score_layer is None:
        return "a linear last layer (classifier_weight)"
    return None


def _folded(decider: Decider, parts: Parts) -> fitting.Folded | None:
    if parts.material and not parts.test.images:
        return fitting.out_of_fold(decider, parts.material)
    return None


def _scored(
    decider: Decider, parts: Parts, folded: fitting.Folded | None
) -> tuple[Scored, dict[str, Scored]]:
    ood = {name: scoring.score(decider, part) for name, part in parts.ood.items()}
    return scoring.out_of_fold(decider, folded) if folded else scoring.score(
        decider, parts.test
    ), ood


def _ranking(decider: Decider, parts: Parts) -> Metrics:
    """Every detector's figures, from the best mean AUROC down. None adapts to the test images."""
    found, skipped = {}, {}
    names = dict.fromkeys(detectors.names())
    names |= {decider.settings.score: None} if split(decider.settings.score) else {}
    with progress.bar("Ranking", len(names), " scores") as bar:
        for name in names:
            other = decider if name == decider.settings.score else decider.with_score(name)
            if lacking := _lacking(other, parts):
                skipped[name] = f"needs {lacking}"
            else:
                if parts.material and not other.detector.is_fitted:
                    other = fitting.fit_detector(other, parts.material)
                scored = _scored(other, parts, _folded(other, parts))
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


def assess(decider: Decider, parts: Parts, seed: int = 0, every_score: bool = False) -> Assessment:
    """Fits the decider if it has no thresholds and there is material, and scores the test sets."""
    if lacking := _lacking(decider, parts):
        raise UserError(f"This score needs {lacking}. Provide that, and run this again.")
    folded = unseen = _folded(decider, parts)
    if parts.material and parts.material.is_untrained and parts.test.images.is_seen is not None:
        unseen = fitting.out_of_fold(
            decider, parts.material
        )  # the test set may have few new groups
    if parts.material and not decider.fitted.thresholds:
        decider = fitting.fit(decider, parts.material, unseen)
    test, ood = _scored(decider, parts, folded)
    ood = {name: scoring.adapted(decider, test, each, seed) for name, each in ood.items()}
    zeros = jnp.zeros_like(test.outputs.logits[:1])
    is_fixed = not np.array_equal(decider.method.calibrate(zeros, decider.class_counts), zeros)
    is_rebalanced = decider.settings.rebalance and bool(decider.fitted.rebalancing)
    metrics: Metrics = figures_of_merit.compute(decider, test, ood) | {
        "score": decider.settings.score,
        "adapted_at_test": any(each.known_scores is not None for each in ood.values()),
        "calibration": is_fixed or decider.method.fits or is_rebalanced,
        "device": hosts.describe_devices(),
    }
    if unseen and unseen[0].images and "by_group" in metrics:
        scored, rows = scoring.out_of_fold(decider, unseen), np.ones(len(unseen[1]), bool)
        metrics["by_group"]["out_of_fold"] = figures_of_merit.of_groups(scored, rows)
    if decider.settings.fits_head:
        metrics |= {"head": decider.settings.head, "out_of_fold": not parts.test.images}
        if parts.material:
            metrics["estimate"] = novelty.estimate(decider, parts.material)
            metrics["groups"] = groups.note(parts.material.train.images)
    ranking = _ranking(decider, parts) if every_score else {}
    return Assessment(decider, test, ood, metrics | ranking)
