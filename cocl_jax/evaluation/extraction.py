"""Passes each image of an evaluation through the network, once."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.classifier import fitting
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.extractor import EncodedSet, Layer
from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import splits
from cocl_jax.evaluation.sets import Sets
from cocl_jax.openset import folds


class EncodedSets(NamedTuple):
    """All that an evaluation needs of a network, ours or anyone's."""

    test: EncodedSet  # with no images, the training set is tested out of fold
    ood: dict[str, EncodedSet]
    fitting_sets: fitting.FittingSets | None  # None if there is nothing to fit, or no data
    test_fingerprint: str = "unknown"
    is_unseen: Any = None  # a mask of the test images that may set the threshold, if they must


def _to_fit_on(classifier: Classifier, sets: Sets, every_score: bool) -> dict[str, ImageSet]:
    """By role. It is empty if there is nothing to fit, or no data."""
    decider, train, data = classifier.decider, sets.train, classifier.settings.sets
    is_fitted, fits_head = decider.fitted.calibration is not None, decider.settings.fits_head
    if train is None or (is_fitted and not (every_score or fits_head) and sets.test):
        return {}
    if not (every_score or fits_head):
        train = train.take(fitting.training_rows(decider, train.labels))
    wanted = {"training": train}
    if sets.calibration and not is_fitted:
        wanted["calibration"] = sets.calibration
    if (decider.method.fits and not is_fitted) or (fits_head and data.has_outliers):
        wanted["outlier"] = datasets.outlier_sample(data)
    if sets.unlabeled:
        wanted["unlabelled"] = sets.unlabeled
    return wanted


def _fitting_sets(classifier: Classifier, encoded: dict[str, EncodedSet]) -> fitting.FittingSets:
    decider, weights, data = classifier.decider, classifier.weights, classifier.settings.sets
    (images, outputs), fits_head = encoded["training"], decider.settings.fits_head
    layers: tuple[Layer | None, Layer | None] = None, None
    if fits_head:
        splits.require_every_class(images)
    else:
        trained, scoring = (
            weights.get(name, weights["variables"])["params"]["classifier"]
            for name in ("variables", "detector")
        )
        is_linear = classifier.settings.model.classifier == "linear"
        layers = trained, decider.method.adjust_classifier(scoring) if is_linear else None
    if finds_groups := fits_head and data.plan.find_groups and not images.group_names:
        alike = folds.groups_of(outputs.features, images.labels, images.groups)
        images = dataclasses.replace(images, groups=alike)
    return fitting.FittingSets(
        EncodedSet(images, outputs),
        encoded.get("calibration"),
        encoded.get("outlier"),
        *layers,
        not data.plan.trains,
        encoded.get("unlabelled"),
        finds_groups,
    )


def extract(classifier: Classifier, sets: Sets, every_score: bool = False) -> EncodedSets:
    to_fit_on = _to_fit_on(classifier, sets, every_score)
    roles = [*to_fit_on.items(), ("test", sets.test), *sets.ood.items()]
    encoded = iter(classifier.encoder.extract_each(roles))
    for_fitting = {role: next(encoded) for role in to_fit_on}
    test, ood = next(encoded), {name: next(encoded) for name in sets.ood}
    fitting_sets = _fitting_sets(classifier, for_fitting) if for_fitting else None
    found = EncodedSets(test, ood, fitting_sets, contents.fingerprint(sets.test))
    if not fitting_sets or fitting_sets.is_untrained or fitting_sets.calibration:
        return found
    unseen = {ref.name for ref in sets.unseen_test.refs}
    return found._replace(is_unseen=np.array([ref.name in unseen for ref in test.images.refs]))
