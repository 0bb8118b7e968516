"""Passes each image of an evaluation through the network, once."""

import dataclasses
from typing import NamedTuple

from cocl_jax.conformal import folds
from cocl_jax.data import datasets
from cocl_jax.evaluation.sets import Sets
from cocl_jax.inference import fitting
from cocl_jax.inference.classifier import Classifier
from cocl_jax.inference.extractor import Part


class Parts(NamedTuple):
    """All that an evaluation needs of a network, ours or anyone's."""

    test: Part  # with no images, the training set is tested out of fold
    ood: dict[str, Part]
    material: fitting.Material | None  # None if nothing is left to fit, or nothing to fit it on


def _material(classifier: Classifier, sets: Sets, every_score: bool) -> fitting.Material | None:
    decider, weights, train = classifier.decider, classifier.weights, sets.train
    is_fitted = decider.fitted.thresholds is not None
    fits_head, data = decider.settings.fits_head, classifier.settings.sets
    if train is None or (is_fitted and not (every_score or fits_head) and sets.test):
        return None
    if not (every_score or fits_head):
        train = train.take(fitting.training_rows(decider, train.labels))
    calibration = outliers = None
    if sets.calibration and not is_fitted:
        calibration = classifier.extract(sets.calibration, "calibration")
    if (decider.method.fits and not is_fitted) or (fits_head and data.has_outliers):
        outliers = classifier.extract(datasets.outlier_sample(data), "outlier")
    trained, scoring = (
        weights.get(name, weights["variables"])["params"]["classifier"]
        for name in ("variables", "detector")
    )
    is_linear = classifier.settings.model.classifier == "linear" and not fits_head
    layers = trained, decider.method.adjust_classifier(scoring) if is_linear else None
    images, outputs = classifier.extract(train, "training")
    if fits_head and data.plan.find_groups and not images.group_names and images.counts().all():
        images = dataclasses.replace(
            images, groups=folds.groups_of(outputs.features, images.labels, images.groups)
        )
    return fitting.Material(
        Part(images, outputs), calibration, outliers, *layers, not data.plan.trains
    )


def extract(classifier: Classifier, sets: Sets, every_score: bool = False) -> Parts:
    material = _material(classifier, sets, every_score)
    test = classifier.extract(sets.test, "test")
    return Parts(
        test, {name: classifier.extract(x, name) for name, x in sets.ood.items()}, material
    )
