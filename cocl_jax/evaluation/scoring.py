"""Passes the test sets' outputs through a fitted decider."""

from typing import NamedTuple

import jax
import numpy as np

from cocl_jax.classifier.decider import Decider, Decision
from cocl_jax.classifier.extractor import EncodedSet, Extracted
from cocl_jax.data.image_set import ImageSet
from cocl_jax.errors import UserError
from cocl_jax.openset import p_values
from cocl_jax.openset.estimator import Unseen


class Scored(NamedTuple):
    """A set's readable images, and a row of outputs and a decision for each."""

    images: ImageSet
    outputs: Extracted
    decision: Decision

    @property
    def scores(self) -> np.ndarray:
        return self.decision.ood_score


def score(decider: Decider, part: EncodedSet) -> Scored:
    return Scored(part.images, decider.with_logits(part.outputs), decider.compiled(part.outputs))


def out_of_fold(decider: Decider, train: EncodedSet, unseen: Unseen) -> Scored:
    """The training images as a test set: each is scored by a head that has not seen it."""
    if not len(unseen.rows):
        raise UserError("Too few images to test on any. Add some, or set data.test.")
    images, outputs = train.take(unseen.rows)
    outputs = outputs._replace(logits=unseen.logits, score_logits=unseen.logits)
    logits = jax.device_get(decider.correct(outputs))
    return Scored(images, outputs, jax.device_get(decider.decide(logits, unseen.scores)))


def cross_fitted(decider: Decider, test: Scored) -> Scored:
    """For the test images that set the threshold: each is judged by one that the others set."""
    assert decider.fitted.calibration
    found = decider.fitted.calibration.cross_fitted
    is_unknown = p_values.is_unknown(found, decider.settings.acceptance)
    return test._replace(decision=test.decision._replace(is_unknown=is_unknown))
