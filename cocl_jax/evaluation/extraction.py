"""Passes each image of an evaluation through the network, once."""

import dataclasses
from typing import NamedTuple

from cocl_jax.classifier import fitting
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.extractor import EncodedSet, Layer
from cocl_jax.data import contents, datasets
from cocl_jax.data.pipeline import splits
from cocl_jax.evaluation.sets import Sets
from cocl_jax.openset import folds


class EncodedSets(NamedTuple):
    """All that an evaluation needs of a network, ours or anyone's."""

    test: EncodedSet  # with no images, the training set is tested out of fold
    ood: dict[str, EncodedSet]
    fitting_sets: fitting.FittingSets | None  # None if there is nothing to fit, or no data
    test_fingerprint: str = "unknown"


def _fitting_sets(
    classifier: Classifier, sets: Sets, every_score: bool
) -> fitting.FittingSets | None:
    decider, weights, train = classifier.decider, classifier.weights, sets.train
    is_fitted = decider.fitted.calibration is not None
    fits_head, data = decider.settings.fits_head, classifier.settings.sets
    if train is None or (is_fitted and not (every_score or fits_head) and sets.test):
        return None
    if not (every_score or fits_head):
        train = train.take(fitting.training_rows(decider, train.labels))
    calibration = outliers = None
    if sets.calibration and not is_fitted:
        calibration = classifier.encoder.extract(sets.calibration, "calibration")
    if (decider.method.fits and not is_fitted) or (fits_head and data.has_outliers):
        outliers = classifier.encoder.extract(datasets.outlier_sample(data), "outlier")
    layers: tuple[Layer | None, Layer | None] = None, None
    if not fits_head:
        trained, scoring = (
            weights.get(name, weights["variables"])["params"]["classifier"]
            for name in ("variables", "detector")
        )
        is_linear = classifier.settings.model.classifier == "linear"
        layers = trained, decider.method.adjust_classifier(scoring) if is_linear else None
    images, outputs = classifier.encoder.extract(train, "training")
    if fits_head:
        splits.require_every_class(images)
    if finds_groups := fits_head and data.plan.find_groups and not images.group_names:
        alike = folds.groups_of(outputs.features, images.labels, images.groups)
        images = dataclasses.replace(images, groups=alike)
    pool = classifier.encoder.extract(sets.unlabeled, "unlabelled") if sets.unlabeled else None
    return fitting.FittingSets(
        EncodedSet(images, outputs),
        calibration,
        outliers,
        *layers,
        not data.plan.trains,
        pool,
        finds_groups,
    )


def extract(classifier: Classifier, sets: Sets, every_score: bool = False) -> EncodedSets:
    fitting_sets = _fitting_sets(classifier, sets, every_score)
    test = classifier.encoder.extract(sets.test, "test")
    return EncodedSets(
        test,
        {name: classifier.encoder.extract(x, name) for name, x in sets.ood.items()},
        fitting_sets,
        contents.fingerprint(sets.test),
    )
