"""Fits a model's head on its encoder's outputs, and sets its threshold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from cocl_jax import detectors
from cocl_jax.classifier.extractor import EncodedSet, Extracted, Layer
from cocl_jax.classifier.head import Head, NetworkHead
from cocl_jax.classifier.model import AnyModel, Examples, Model, Rows
from cocl_jax.data import groups, manifest, splits
from cocl_jax.data.image_set import NOTHING, ImageSet
from cocl_jax.encoders.network import Outputs
from cocl_jax.errors import UserError, log
from cocl_jax.methods.base import Batch
from cocl_jax.openset import adaptation, calibration, findings, folds, heads, p_values
from cocl_jax.openset.estimator import OpenSetClassifier
from cocl_jax.support import compiling, partition

_MOST_UNLABELED = 10_000  # that are worth keeping


def lacking(model: Model, has_training: bool) -> str | None:
    """What the model's detector needs, and cannot have."""
    detector, encoder = model.head.detector, model.encoder
    if detector.needs_features and not encoder.has_features:
        return "features"
    if not (detector.is_fitted or has_training):
        return "the run's training images"
    if detector.needs_last_layer and encoder.last_layer is None:
        return "a linear last layer (classifier_weight)"
    return None


def _corrected_layer(head: Head, layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The weight and bias that give the corrected logits. Every shipped correction is affine."""
    kernel = np.asarray(layer["kernel"])
    probes = np.eye(len(kernel) + 1, len(kernel), dtype=np.float32)  # the last one is zero
    logits = probes @ kernel + np.asarray(layer["bias"])
    responses = np.asarray(head.detector_logits(head.logits(Extracted(probes, logits, logits))))
    return (responses[:-1] - responses[-1]).T, responses[-1]


def with_detector(head: Head, train: EncodedSet, layer: Layer | None) -> Head:
    if head.detector.is_fitted:
        return head
    rows = heads.training_rows(head.detector, train.images.labels, len(head.class_counts))
    images, outputs = train.take(rows)
    logits = head.detector_logits(head.logits(outputs))
    last = _corrected_layer(head, layer) if layer and head.detector.needs_last_layer else ()
    detector = head.detector.fit(outputs.features, logits, images.labels, *last)
    return dataclasses.replace(head, detector=detector)


@compiling.full_precision
def _with_method(head: NetworkHead, layer: Layer, train: EncodedSet, outliers: Extracted) -> Head:
    known, others = (Outputs(x.logits, x.features, x.embeddings) for x in (train.outputs, outliers))
    labels = jnp.asarray(train.images.labels)
    batch = Batch(known, labels, others, head.drawn_counts, jax.random.key(0))
    found = {name: np.asarray(x, np.float32) for name, x in head.method.fit(layer, batch).items()}
    return dataclasses.replace(head, learned=found)


def _scored(head: Head, part: EncodedSet) -> p_values.Scores:
    (decision, logits), images = head.judge(part.outputs), part.images
    about = images.labels, head.class_counts, images.groups
    return p_values.Scores(decision.ood_score, logits.for_verdict, *about)


def _fit_network_head(model: AnyModel, head: NetworkHead, data: manifest.Dataset) -> AnyModel:
    sample, outliers, counts = data.train, NOTHING, head.class_counts
    if head.method.fits:
        outliers = splits.at_most(data.outliers, splits.FOR_A_MEAN)
    elif sample:
        sample = sample.take(heads.training_rows(head.detector, sample.labels, len(counts)))
    sets = [("training", sample), ("calibration", data.calibration), ("outlier", outliers)]
    train, held_out, others, unlabeled = model.encoder.extract_each([*sets, ("", NOTHING)])
    fitted: Head = head
    if head.method.fits:
        layer = model.encoder.weights["variables"]["params"]["classifier"]
        fitted = _with_method(head, layer, train, others.outputs)
    fitted = with_detector(fitted, train, model.encoder.last_layer)
    if held_out.images:
        scored, settings = _scored(fitted, held_out), model.settings.eval
        confidence = calibration.fit_rebalancing(scored, settings.rebalance)
        found = calibration.fit(scored, confidence, settings.coverage)
        fitted = dataclasses.replace(fitted, calibration=found)
    kept = Examples(Rows.of(train), Rows.of(held_out), Rows.of(others), Rows.of(unlabeled))
    return dataclasses.replace(model, head=fitted, kept=kept)


def _of_pool(head: Head, examples: Examples, estimator: OpenSetClassifier) -> dict[str, int]:
    """Counts of the unlabelled images. The clusters are those that a review shows."""
    pool, found, train = examples.unlabeled.features, estimator.unlabeled_, examples.train
    assert found
    is_unknown = head.judge(Extracted(pool))[0].is_unknown
    rejected = pool[is_unknown]
    return {
        "images": len(pool),
        "strangers": int(found.is_stranger.sum()),
        "strangers_rejected": int(is_unknown[found.is_stranger].sum()),
        "familiar": int(found.is_familiar.sum()),
        "shifted": int(found.is_shifted.sum()),
        "rejected": len(rejected),
        "clusters": len(np.unique(findings.clusters(rejected, train.features, train.labels))),
    }


def refit(model: AnyModel, examples: Examples) -> AnyModel:
    """A model with a discriminant and its calibration, from features alone."""
    settings, train, held_out = model.settings.eval, examples.train, examples.held_out
    estimator = OpenSetClassifier(settings.acceptance, detector=detectors.get(settings.score))
    estimator.set_params(rebalance=settings.rebalance, coverage=settings.coverage)
    has_several = partition.groups_by_class(train.labels, train.groups, 0).max() > 1
    own_groups = train.groups if has_several else np.arange(len(train.groups))
    others = (x.features if len(x.names) else None for x in (examples.outliers, examples.unlabeled))
    estimator.fit(train.features, train.labels, own_groups, *others)
    # A network that has trained on these images scores them too well, even out of fold.
    folds_count = not model.encoder.step
    if len(held_out.names):
        estimator.calibrate(held_out.features, held_out.labels, held_out.groups, folds_count)
    if examples.site is not None:
        found, fitted = estimator.out_of_fold_, estimator.calibration_
        is_of_site = np.isin(train.hashes[found.rows], examples.site)
        reference = adaptation.at_site(fitted.reference, found, is_of_site)
        estimator.calibration_ = fitted.replace(reference=reference)
    head = dataclasses.replace(
        model.head,
        class_counts=estimator.class_counts_,
        learned=estimator.head_.discriminant,
        detector=estimator.head_.detector,
        calibration=estimator.calibration_ if folds_count or len(held_out.names) else None,
    )
    summary = {"unlabeled": _of_pool(head, examples, estimator)} if estimator.unlabeled_ else {}
    sample = np.random.default_rng(0).permutation(len(examples.unlabeled.names))[:_MOST_UNLABELED]
    pool = examples.unlabeled.take(np.sort(sample))
    out_of_fold = estimator.out_of_fold_ if folds_count else None
    kept = examples._replace(unlabeled=pool, out_of_fold=out_of_fold, summary=summary)
    return dataclasses.replace(model, head=head, kept=kept)


def _fit_discriminant(model: AnyModel, data: manifest.Dataset) -> AnyModel:
    sets = [("training", data.train), ("calibration", data.calibration)]
    sets += [("outlier", splits.at_most(data.outliers, splits.FOR_A_MEAN))]
    (images, outputs), *others = model.encoder.extract_each([*sets, ("unlabelled", data.unlabeled)])
    splits.require_every_class(images)
    finds_groups = model.settings.sets.find_groups and not images.group_names
    if finds_groups:
        alike = folds.groups_of(outputs.features, images.labels, images.groups)
        images = dataclasses.replace(images, groups=alike)
    train, held_out, outliers, unlabeled = map(Rows.of, (EncodedSet(images, outputs), *others))
    model = refit(model, Examples(train, held_out, outliers, unlabeled, finds_groups))
    detector, rows = detectors.get(model.settings.eval.score), heads.Labelled(*train[1:4])
    estimate = heads.novelty_estimate(rows, outliers.features, detector, model.head.acceptance)
    summary = {**model.examples.summary, "estimate": estimate, "groups": groups.note(images)}
    return dataclasses.replace(model, kept=model.examples._replace(summary=summary))


def may_set_threshold(test: ImageSet, is_learnt: np.ndarray) -> np.ndarray:
    return ~is_learnt if test.is_seen is None else ~is_learnt & ~test.is_seen


def _with_threshold_of(test: ImageSet, model: AnyModel) -> AnyModel:
    """The last resort, since training images score far lower than any that a model will meet.

    Neither a class nor a confidence is fitted on them, so no figure but the acceptance gains.
    """
    settings, counts = model.settings.eval, model.class_counts
    if settings.rebalance:
        log.warning("eval.rebalance does nothing, since no images are held out for it.")
    encoded = model.encoder.extract(test, "test")
    is_learnt = model.has_learnt(encoded.images)
    part = encoded.take(may_set_threshold(encoded.images, is_learnt))
    scored, hashes = _scored(model.head, part), part.images.hashes
    found = calibration.fit(scored, calibration.no_rebalancing(len(counts)), settings.coverage)
    cross_fitted = dict(zip(hashes, p_values.cross_fitted(scored).tolist(), strict=True))
    head = dataclasses.replace(model.head, calibration=found)
    return dataclasses.replace(model, head=head, cross_fitted=cross_fitted)


def fit(model: AnyModel, data: manifest.Dataset) -> AnyModel:
    """`model` has a head that is yet to be fitted."""
    head, needed = model.head, lacking(model, bool(data.train))
    if not data.train and not (isinstance(head, NetworkHead) and not head.method.fits):
        needed = "the run's training images"
    if needed:
        raise UserError(f"This score needs {needed}. Provide that, and run this again.")
    if isinstance(head, NetworkHead):
        model = _fit_network_head(model, head, data)
    else:
        model = _fit_discriminant(model, data)
    return model if model.head.calibration else _with_threshold_of(data.test, model)
