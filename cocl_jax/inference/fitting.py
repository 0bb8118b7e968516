"""Fits a decider on a network's outputs: the method's part, the detector, then the thresholds."""

import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocl_jax.conformal import folds, p_values, thresholds
from cocl_jax.data.image_set import join
from cocl_jax.data.pipeline import splits
from cocl_jax.inference import rebalancing
from cocl_jax.inference.decider import Decider
from cocl_jax.inference.extractor import Extracted, Layer, Part
from cocl_jax.methods.base import Batch
from cocl_jax.models import discriminant
from cocl_jax.models.compiling import full_precision
from cocl_jax.models.network import Outputs

_TRAINING_SAMPLE = 2000
_FEWEST_OF_A_CLASS = 20
_MOST_LOGITS = 4_000_000  # beyond that, a sample of each class is scored out of fold

_log = logging.getLogger(__name__)

Folded = tuple[Part, np.ndarray]


class Material(NamedTuple):
    """What a decider is fitted on. It never holds test images."""

    train: Part
    calibration: Part | None = None
    outliers: Part | None = None  # for a head, or a method that `fits`
    trained_layer: Layer | None = None  # for such a method
    score_layer: Layer | None = None  # what made `score_logits` of `features`
    is_untrained: bool = False  # the network has never seen the training images


def training_rows(decider: Decider, labels: np.ndarray) -> np.ndarray:
    """Those that the decider is fitted on: a sample of each class, where that will do."""
    if decider.method.fits or decider.detector.needs_all_training:
        return np.arange(len(labels))
    each = max(_TRAINING_SAMPLE // len(decider.class_counts), _FEWEST_OF_A_CLASS)
    return splits.rows_of_each_class(labels, each)


@full_precision
def _fit_method(decider: Decider, material: Material) -> Decider:
    assert material.outliers and material.trained_layer
    known, outliers = (
        Outputs(part.outputs.logits, part.outputs.features, part.outputs.embeddings)
        for part in (material.train, material.outliers)
    )
    labels = jnp.asarray(material.train.images.labels)
    batch = Batch(known, labels, outliers, decider.drawn_counts, jax.random.key(0))
    found = decider.method.fit(material.trained_layer, batch)
    return decider.having(method={name: np.asarray(x, np.float32) for name, x in found.items()})


def _corrected_layer(decider: Decider, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The weight and bias that give the corrected logits. Every shipped correction is affine."""
    kernel = np.asarray(layer["kernel"])
    probes = np.eye(len(kernel) + 1, len(kernel), dtype=np.float32)  # the last one is zero
    logits = probes @ kernel + np.asarray(layer["bias"])
    corrected = decider.correct(Extracted(logits, logits, probes, probes))
    responses = np.asarray(decider.detector_logits(corrected))
    return (responses[:-1] - responses[-1]).T, responses[-1]


def fit_detector(decider: Decider, material: Material) -> Decider:
    if decider.detector.is_fitted:
        return decider.having(detector=decider.detector)
    images, outputs = material.train.take(training_rows(decider, material.train.images.labels))
    logits, layer = decider.detector_logits(decider.correct(outputs)), material.score_layer
    last = _corrected_layer(decider, layer) if layer and decider.detector.needs_last_layer else ()
    return decider.having(
        detector=decider.detector.fit(outputs.features, logits, images.labels, *last)
    )


def fit_head(decider: Decider, material: Material) -> Decider:
    """And the detector, which reads the head's logits."""
    (images, outputs), outliers = material.train, material.outliers
    splits.require_every_class(images)
    head = discriminant.fit(outputs.features, images.labels, outliers and outliers.outputs.features)
    fresh = decider.with_score(decider.settings.score).having(head=head, rebalancing=None)
    return fit_detector(fresh, material)


def scores_and_logits(decider: Decider, outputs: Extracted) -> tuple[np.ndarray, np.ndarray]:
    """Of a fitted head. Its own score takes NumPy's arrays, so a refit has nothing to compile."""
    outputs = decider.with_logits(outputs)
    if decider.settings.score == "method":
        return discriminant.score(outputs.logits, len(decider.class_counts)), outputs.logits
    return decider.compiled(outputs).ood_score, outputs.logits


def out_of_fold(decider: Decider, material: Material) -> Folded:
    """Training images with their logits, and their scores, from heads that had not seen them."""
    train, classes = material.train, len(decider.class_counts)
    labels = train.images.labels
    wanted = np.arange(len(labels))
    if len(labels) * classes > _MOST_LOGITS:
        wanted = splits.rows_of_each_class(labels, max(1, _MOST_LOGITS // classes**2))

    def fold(mask: np.ndarray) -> tuple[np.ndarray, ...]:
        other, rows = (
            fit_head(decider, material._replace(train=train.take(~mask))),
            wanted[mask[wanted]],
        )
        return rows, *scores_and_logits(other, train.take(rows).outputs)

    pieces = folds.each(fold, folds.split(labels, train.images.groups), len(labels))
    nothing = np.zeros(0, int), np.zeros(0, "f"), np.zeros((0, classes), "f")
    rows, scores, logits = map(np.concatenate, zip(*pieces or [nothing], strict=True))
    order = np.argsort(rows)
    images, outputs = train.take(rows[order])
    logits = logits[order]
    return Part(images, outputs._replace(logits=logits, score_logits=logits)), scores[order]


def _added(decider: Decider, folded: Folded, held_out: Part | None) -> Folded:
    """Held-out images add to the evidence of the folds."""
    if not held_out or not held_out.images:
        return folded
    scores, logits = scores_and_logits(decider, held_out.outputs)
    outputs = folded[0].outputs, held_out.outputs._replace(logits=logits, score_logits=logits)
    both = jax.tree.map(lambda *parts: np.concatenate(parts), *outputs)
    return Part(join([folded[0].images, held_out.images]), both), np.append(folded[1], scores)


def _by_pools(decider: Decider, seen: Part, held_out: Part | None) -> thresholds.Thresholds:
    scores = decider.compiled(seen.outputs).ood_score
    gap_weight, (images, outputs) = thresholds.gap_weight(scores), held_out or seen
    if held_out:  # the coverage holds because nothing else was fitted on these
        scores = decider.compiled(outputs).ood_score
    logits, acceptance = decider.correct(outputs).for_verdict, decider.settings.acceptance
    nonconformities = np.asarray(thresholds.nonconformity(scores, logits, gap_weight))
    limits = thresholds.limits(nonconformities, images.labels, decider.class_counts, acceptance)
    return thresholds.Thresholds(limits, gap_weight, images.counts(), np.array(bool(held_out)))


def _by_p_values(decider: Decider, part: Part, scores: np.ndarray, is_held_out: bool) -> Decider:
    images, logits = part.images, np.asarray(decider.correct(part.outputs).for_verdict)
    reference = p_values.fit(scores, logits, images.labels, decider.class_counts, images.groups)
    limits = reference.allowances + np.float32(reference.limit(decider.settings.acceptance))
    summary = limits, reference.gap_weight, images.counts(), np.array(is_held_out)
    return decider.having(reference=reference, thresholds=thresholds.Thresholds(*summary))


def _with_confidence(decider: Decider, held_out: Part | None) -> Decider:
    settings = decider.settings
    if held_out is None:
        if settings.rebalance:
            _log.warning("eval.rebalance does nothing, since no images are held out for it.")
        return decider
    logits, labels = (
        np.asarray(decider.correct(held_out.outputs).for_verdict),
        held_out.images.labels,
    )
    if settings.rebalance and len(labels):
        return decider.having(rebalancing=rebalancing.fit(logits, labels, decider.class_counts))
    if settings.thresholds == "pools":
        return decider
    return decider.having(rebalancing=rebalancing.temperature(logits, labels))


def fit(decider: Decider, material: Material, folded: Folded | None = None) -> Decider:
    """`folded` is what `out_of_fold` gives, if the caller has that already."""
    settings, train, held_out = decider.settings, material.train, material.calibration
    if decider.method.fits:
        decider = _fit_method(decider, material)
    decider = (fit_head if settings.fits_head else fit_detector)(decider, material)
    if settings.fits_head and (material.is_untrained or not held_out):
        held_out, scores = _added(decider, folded or out_of_fold(decider, material), held_out)
        return _with_confidence(_by_p_values(decider, held_out, scores, True), held_out)
    seen = train.take(training_rows(decider, train.images.labels))
    if settings.thresholds == "pools":
        decider = decider.having(thresholds=_by_pools(decider, seen, held_out))
    else:
        scores = decider.compiled((part := held_out or seen).outputs).ood_score
        decider = _by_p_values(decider, part, scores, bool(held_out))
    return _with_confidence(decider, held_out)
