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
from cocl_jax.inference.model import FEATURE_SCORES, Arrays

_TRAINING_SAMPLE = 2000
_FEWEST_OF_A_CLASS = 20


class Scored(NamedTuple):
    """A set's readable pictures, and a row of `Model`'s results for each."""

    images: ImageSet
    results: Arrays


def score(classifier: Classifier, images: ImageSet, role: str) -> Scored:
    outputs, readable = classifier.score_set(images, role)
    results = outputs | classifier.decide(outputs)
    unwanted = ("features", "strangeness")
    return Scored(readable, {name: x for name, x in results.items() if name not in unwanted})


def calibrated(classifier: Classifier, sets: Sets) -> Classifier:
    """The classifier with its thresholds, if there are pictures to set them by."""
    name, train = classifier.config.eval.score, sets.train
    if train is None:
        if name in FEATURE_SCORES:
            raise UserError(f"The score {name} needs the run's training pictures. Put them back.")
        return classifier
    if name not in ("mahalanobis", "knn"):  # those two are defined on the whole training set
        each = max(_TRAINING_SAMPLE // len(classifier.class_names), _FEWEST_OF_A_CLASS)
        train = splits.some_of_each_class(train, each)
    outputs, images = classifier.score_set(train, "training")
    fitted = classifier.local_model.fit_score(outputs, images.labels)
    fitted["gap_weight"] = thresholds.gap_weight(classifier.decide(outputs, fitted)["ood_score"])

    # The promise holds because nothing above has seen these pictures.
    if sets.calibration:
        outputs, images = classifier.score_set(sets.calibration, "calibration")
    strangeness = classifier.decide(outputs, fitted)["strangeness"]
    counts, acceptance = classifier.class_counts, classifier.config.eval.acceptance
    fitted |= {
        "thresholds": thresholds.fit(strangeness, images.labels, counts, acceptance),
        "calibration_counts": images.counts(),
        "held_out": np.array(sets.calibration is not None),
    }
    return dataclasses.replace(classifier, fitted=fitted)
