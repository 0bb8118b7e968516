"""From an encoder's outputs to a class, a score and a verdict. There are two types of head."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import detectors
from cocl_jax.classifier.encoder import Encoder, FeatureEncoder, rows_per_call
from cocl_jax.classifier.extractor import Batched, Extracted, images_per_device, jitted
from cocl_jax.detectors.of_logits import MethodScore
from cocl_jax.errors import UserError
from cocl_jax.methods.base import Method
from cocl_jax.openset import discriminant
from cocl_jax.openset.calibration import Calibration
from cocl_jax.runs.settings import Settings
from cocl_jax.support.compiling import fields_of, full_precision


class Logits(NamedTuple):
    """By what they are for."""

    raw: Any  # before any correction
    for_score: Any  # with the outlier class's, if there is one
    for_verdict: Any  # of the known classes
    for_label: Any  # the same, rebalanced


class Decision(NamedTuple):
    label: Any
    confidence: Any
    ood_score: Any
    is_unknown: Any  # None without a calibration
    p_value: Any  # likewise, and with fixed thresholds


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Head:
    """All of a model that follows its encoder."""

    class_counts: np.ndarray
    acceptance: float
    batch_size: int  # the encoder's, so that each of its batches takes one call
    detector: detectors.Detector = dataclasses.field(default_factory=MethodScore)
    learned: Any = None  # arrays, which each type of head has its own of
    calibration: Calibration | None = None

    __getstate__ = fields_of

    def suited(self, encoder: Encoder) -> Encoder:
        """The encoder as this head needs it."""
        raise NotImplementedError

    def _logits(self, outputs: Extracted) -> tuple[Array, Array, Array]:
        """Before any correction, and then corrected for the class and for the score."""
        raise NotImplementedError

    def _own_score(self, logits: Array) -> Array:
        raise NotImplementedError

    @property
    def arrays(self) -> dict[str, Any]:
        """All that is fitted, as a pytree."""
        return {name: vars(self)[name] for name in ("detector", "learned", "calibration")}

    def with_score(self, name: str) -> Self:
        """With another detector, which is yet to be fitted and calibrated."""
        bare = dataclasses.replace(self, calibration=None)
        if isinstance(detector := detectors.get(name), MethodScore):
            detector = detector.replace(of_logits=bare._own_score)
        return dataclasses.replace(bare, detector=detector)

    def _as_logits(self, raw: Array, for_class: Array, for_score: Array) -> Logits:
        known = for_class[:, : len(self.class_counts)]
        # The verdict must not be rebalanced: that was fitted on the images that set the thresholds.
        rebalanced = self.calibration.rebalancing(known) if self.calibration else known
        return Logits(raw, for_score, known, rebalanced)

    @full_precision
    def logits(self, outputs: Extracted) -> Logits:
        return self._as_logits(*self._logits(outputs))

    def detector_logits(self, logits: Logits) -> Array:
        """Only the method's own score knows what to do with an outlier class."""
        is_own = isinstance(self.detector, MethodScore)
        return logits.for_score if is_own else logits.for_score[:, : len(self.class_counts)]

    def _decision(self, logits: Logits, scores: Any) -> Decision:
        found = None, None
        if self.calibration:
            found = self.calibration.verdict(scores, logits.for_verdict, self.acceptance)
        confidence = jax.nn.softmax(logits.for_label).max(axis=-1)
        return Decision(logits.for_label.argmax(axis=-1), confidence, scores, *found)

    @full_precision
    def __call__(self, outputs: Extracted) -> tuple[Decision, Logits]:
        """A pure function of each row alone."""
        logits = self.logits(outputs)
        scores = self.detector.score(outputs.features, self.detector_logits(logits))
        return self._decision(logits, scores), logits

    @functools.cached_property
    def compiled(self) -> Batched:
        def function(arrays: dict[str, Any], outputs: Extracted) -> Any:
            return dataclasses.replace(self, **arrays)(outputs)

        return Batched(jitted(function), self.arrays, self.batch_size)

    def judge(self, outputs: Extracted) -> tuple[Decision, Logits]:
        """The same, compiled, for any number of rows."""
        decision, logits = self.compiled(outputs)
        if not np.isfinite([decision.ood_score, decision.confidence]).all():
            raise UserError(
                "This model gives a score that is not a finite number, so it is damaged or its "
                "detector is at fault. Save it again, or repeat its training command."
            )
        return decision, logits


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NetworkHead(Head):
    """The network's own logits, as its method corrects them. For COCL that is Eq. 8."""

    method: Method
    drawn_counts: np.ndarray  # the classes' sizes in an epoch, repeats included

    def suited(self, encoder: Encoder) -> Encoder:
        return Encoder.like(encoder, self.method)

    def _logits(self, outputs: Extracted) -> tuple[Array, Array, Array]:
        raw = jnp.asarray(outputs.logits)
        pair = raw, jnp.asarray(outputs.score_logits)
        if self.learned is not None:  # by `Method.fit`
            pair = self.method.revise(self.learned, raw, jnp.asarray(outputs.features))
        for_class, for_score = (self.method.calibrate(x, self.drawn_counts) for x in pair)
        return raw, for_class, for_score

    def _own_score(self, logits: Array) -> Array:
        return self.method.score(logits, self.drawn_counts)


class DiscriminantHead(Head):
    """What `OpenSetClassifier` fits on the features. It is class-balanced without a correction."""

    def suited(self, encoder: Encoder) -> Encoder:
        return FeatureEncoder.like(encoder, Method())

    def _logits(self, outputs: Extracted) -> tuple[Array, Array, Array]:
        logits = self.learned(outputs.features)
        return logits, logits, logits

    def _own_score(self, logits: Array) -> Array:
        return discriminant.score(logits, len(self.class_counts))

    def judge_scores(self, scores: np.ndarray, logits: np.ndarray) -> tuple[Decision, Logits]:
        """For rows that the heads of the folds have scored."""
        own = self._as_logits(*[jnp.asarray(logits)] * 3)
        return jax.device_get((self._decision(own, scores), own))


def build_head(settings: Settings, class_counts: np.ndarray) -> Head:
    """What turns an encoder's outputs into a class and an OOD score. It is yet to be fitted.

    That is the method's `calibrate` and `score` on the network's logits, unless `eval.head` asks
    for a discriminant. COCL's `calibrate` is `scores.calibrated_logits`, which is Eq. 8.
    """
    parts: Any = {"class_counts": class_counts, "acceptance": settings.eval.acceptance}
    parts["batch_size"] = int(np.clip(rows_per_call(images_per_device(settings.model)), 32, 512))
    if settings.eval.head == "discriminant":
        return DiscriminantHead(**parts).with_score(settings.eval.score)
    drawn = settings.drawn_counts(class_counts)
    head = NetworkHead(**parts, method=settings.method, drawn_counts=drawn)
    return head.with_score(settings.eval.score)
