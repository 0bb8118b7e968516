"""Fits a decider on a network's outputs: the method's part, the detector, then a calibration."""

import logging
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocl_jax import detectors
from cocl_jax.classifier.decider import Decider
from cocl_jax.classifier.examples import Examples, Rows
from cocl_jax.classifier.extractor import EncodedSet, Extracted, Layer
from cocl_jax.classifier.fitted import Fitted
from cocl_jax.encoders.network import Outputs
from cocl_jax.methods.base import Batch
from cocl_jax.openset import calibration, heads, p_values, rebalancing
from cocl_jax.openset.estimator import OpenSetClassifier
from cocl_jax.runs.settings import EvalSettings
from cocl_jax.support import partition
from cocl_jax.support.compiling import full_precision

_log = logging.getLogger(__name__)


class FittingSets(NamedTuple):
    """What a decider is fitted on. It never holds test images."""

    train: EncodedSet
    calibration: EncodedSet | None = None
    outliers: EncodedSet | None = None  # for a head, or a method that `fits`
    trained_layer: Layer | None = None  # for such a method
    score_layer: Layer | None = None  # what made `score_logits` of `features`
    is_untrained: bool = False  # the network has never seen the training images
    unlabeled: EncodedSet | None = None
    finds_groups: bool = False  # the training images' groups are look-alikes, and not the user's

    @property
    def examples(self) -> Examples:
        nothing = self.train.take(np.arange(0))
        parts = self.train, self.calibration, self.outliers, self.unlabeled
        train, held_out, outliers, unlabeled = (Rows.of(x or nothing) for x in parts)
        return Examples(train, held_out, outliers, unlabeled, self.is_untrained, self.finds_groups)


def training_rows(decider: Decider, labels: np.ndarray) -> np.ndarray:
    """Those that the decider is fitted on: a sample of each class, where that will do."""
    if decider.method.fits:
        return np.arange(len(labels))
    return heads.training_rows(decider.detector, labels, len(decider.class_counts))


@full_precision
def _fit_method(decider: Decider, sets: FittingSets) -> Decider:
    assert sets.outliers and sets.trained_layer
    known, outliers = (
        Outputs(part.outputs.logits, part.outputs.features, part.outputs.embeddings)
        for part in (sets.train, sets.outliers)
    )
    labels = jnp.asarray(sets.train.images.labels)
    batch = Batch(known, labels, outliers, decider.drawn_counts, jax.random.key(0))
    found = decider.method.fit(sets.trained_layer, batch)
    return decider.having(method={name: np.asarray(x, np.float32) for name, x in found.items()})


def _corrected_layer(decider: Decider, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The weight and bias that give the corrected logits. Every shipped correction is affine."""
    kernel = np.asarray(layer["kernel"])
    probes = np.eye(len(kernel) + 1, len(kernel), dtype=np.float32)  # the last one is zero
    logits = probes @ kernel + np.asarray(layer["bias"])
    corrected = decider.correct(Extracted(logits, logits, probes, probes))
    responses = np.asarray(decider.detector_logits(corrected))
    return (responses[:-1] - responses[-1]).T, responses[-1]


def fit_detector(decider: Decider, sets: FittingSets) -> Decider:
    if decider.detector.is_fitted:
        return decider.having(detector=decider.detector)
    images, outputs = sets.train.take(training_rows(decider, sets.train.images.labels))
    logits, layer = decider.detector_logits(decider.correct(outputs)), sets.score_layer
    last = _corrected_layer(decider, layer) if layer and decider.detector.needs_last_layer else ()
    return decider.having(
        detector=decider.detector.fit(outputs.features, logits, images.labels, *last)
    )


def open_set(settings: EvalSettings, examples: Examples) -> OpenSetClassifier:
    """The head, its detector and their calibration, from the training images' features."""
    model = OpenSetClassifier(
        settings.acceptance,
        detector=detectors.get(settings.score),
        rebalance=settings.rebalance,
        coverage=settings.coverage,
    )
    train, held_out, groups = examples.train, examples.held_out, examples.train.groups
    if partition.groups_by_class(train.labels, groups, 0).max() == 1:
        groups = np.arange(len(groups))
    others = (x.features if len(x.names) else None for x in (examples.outliers, examples.unlabeled))
    model.fit(train.features, train.labels, groups, *others)
    if len(held_out.names):
        model.calibrate(held_out.features, held_out.labels, held_out.groups, examples.is_untrained)
    return model


def of_estimator(model: OpenSetClassifier) -> Fitted:
    return Fitted(model.head_.discriminant, None, model.head_.detector, model.calibration_)


def _scores_and_logits(decider: Decider, outputs: Extracted) -> tuple[np.ndarray, np.ndarray]:
    return decider.compiled(outputs).ood_score, decider.corrected(outputs).for_verdict


def fit(decider: Decider, sets: FittingSets, model: OpenSetClassifier | None = None) -> Decider:
    """`model` is what `open_set` gives, if the caller has that already.

    A trained network with nothing held out gets no calibration. See `on_test_images`.
    """
    if decider.settings.fits_head:
        fitted = of_estimator(model or open_set(decider.settings, sets.examples))
        is_held_out = sets.is_untrained or sets.calibration
        return decider.having(**fitted._asdict() | ({} if is_held_out else {"calibration": None}))
    decider = fit_detector(_fit_method(decider, sets) if decider.method.fits else decider, sets)
    if not sets.calibration:
        return decider
    (images, outputs), settings, counts = sets.calibration, decider.settings, decider.class_counts
    scores, logits = _scores_and_logits(decider, outputs)
    confidence = rebalancing.fit(logits, images.labels, counts, settings.rebalance)
    held_out = scores, logits, images.labels, counts, images.groups
    return decider.having(calibration=calibration.fit(*held_out, confidence, settings.coverage))


def on_test_images(
    decider: Decider, test: EncodedSet, is_unseen: np.ndarray, fingerprint: str
) -> Decider:
    """The last resort, since training images score far lower than any that a model will meet.

    Neither a class nor a confidence is fitted on them, so no figure but the acceptance gains.
    """
    if decider.settings.rebalance:
        _log.warning("eval.rebalance does nothing, since no images are held out for it.")
    images, counts = test.images.take(is_unseen), decider.class_counts
    scores, logits = _scores_and_logits(decider, test.outputs)
    unseen = scores[is_unseen], logits[is_unseen], images.labels, counts, images.groups
    found = calibration.fit(*unseen, rebalancing.identity(len(counts)), decider.settings.coverage)
    cross_fitted = np.empty(len(scores), np.float32)
    cross_fitted[is_unseen] = p_values.cross_fitted(*unseen)
    cross_fitted[~is_unseen] = found.reference.p_value(scores[~is_unseen], logits[~is_unseen])
    found = found.replace(test_set=fingerprint, cross_fitted=cross_fitted)
    return decider.having(calibration=found)
