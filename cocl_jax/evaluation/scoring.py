"""Passes whole sets through a classifier, after fitting what its score and verdict need."""

import dataclasses
from typing import NamedTuple

import numpy as np

from cocl_jax.data import splits
from cocl_jax.data.image_set import ImageSet
from cocl_jax.errors import UserError
from cocl_jax.evaluation.sets import Sets
from cocl_jax.inference import thresholds
from cocl_jax.inference.classifier import Classifier
from cocl_jax.inference.model import FEATURE_SCORES, Arrays, fit_score

# With no held-out pictures, thresholds come from about this many training pictures.
_TRAINING_SAMPLE = 2000


class Scored(NamedTuple):
    """A set's readable pictures, and a row of `Model`'s results for each."""

    images: ImageSet
    results: Arrays


def score(classifier: Classifier, images: ImageSet, role: str) -> Scored:
    outputs, readable = classifier.score_set(images, role)
    results = outputs | classifier.decide(outputs)
    del results["features"], results["strangeness"]
    return Scored(readable, results)


def with_fitted_score(classifier: Classifier, train: ImageSet | None) -> Classifier:
    name = classifier.config.eval.score
    if name not in FEATURE_SCORES:
        return dataclasses.replace(classifier, fitted={})
    if train is None:
        raise UserError(f"The score {name} needs the run's training pictures. Put them back.")
    outputs, train = classifier.score_set(train, "training")
    fitted = fit_score(classifier.local_model, outputs, train.labels)
    return dataclasses.replace(classifier, fitted=fitted)


def calibrated(classifier: Classifier, sets: Sets) -> Classifier:
    """The classifier with its thresholds, if there are pictures to set them by."""
    classifier = with_fitted_score(classifier, sets.train)
    if sets.train is None:
        return classifier
    each = max(_TRAINING_SAMPLE // len(classifier.class_names), 10)
    images = sets.calibration or splits.first_of_each_class(sets.train, each)
    outputs, images = classifier.score_set(images, "calibration")
    strangeness = classifier.decide(outputs)["strangeness"]
    acceptance = classifier.config.eval.acceptance
    fitted = {
        "thresholds": thresholds.fit(
            strangeness, images.labels, classifier.class_counts, acceptance
        ),
        "calibration_counts": images.counts(),
        "held_out": np.array(sets.calibration is not None),
    }
    return dataclasses.replace(classifier, fitted=classifier.fitted | fitted)
