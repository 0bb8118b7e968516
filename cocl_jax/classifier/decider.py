"""From logits and features to a class, a score and a verdict: the second half of the one path.

It needs no network, so it serves anyone's outputs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax import detectors
from cocl_jax.classifier.batching import Batched, jitted
from cocl_jax.classifier.extractor import Extracted
from cocl_jax.classifier.fitted import Fitted
from cocl_jax.detectors.method import MethodScore
from cocl_jax.methods.base import Method
from cocl_jax.openset import candidates, heads
from cocl_jax.runs.settings import EvalSettings
from cocl_jax.support.compiling import full_precision


class Corrected(NamedTuple):
    """Logits after correction, by what they are for."""

    for_score: Any  # with the outlier class's, if there is one
    for_verdict: Any  # of the known classes
    for_label: Any  # the same, rebalanced


class Decision(NamedTuple):
    label: Any
    confidence: Any
    ood_score: Any
    is_unknown: Any  # None without a calibration
    p_value: Any  # likewise, and with fixed thresholds


def _method_score(method: Method, drawn_counts: np.ndarray, logits: Array) -> Array:
    return method.score(logits, drawn_counts)


@dataclasses.dataclass(frozen=True, eq=False)
class Decider:
    method: Method
    class_counts: np.ndarray
    drawn_counts: np.ndarray  # the classes' sizes in an epoch, repeats included
    settings: EvalSettings
    fitted: Fitted = dataclasses.field(default_factory=Fitted)

    def having(self, **parts: Any) -> "Decider":
        """With these parts of `fitted` replaced."""
        return dataclasses.replace(self, fitted=self.fitted._replace(**parts))

    def with_score(self, name: str) -> "Decider":
        """With another detector, which is yet to be fitted."""
        other = dataclasses.replace(self, settings=dataclasses.replace(self.settings, score=name))
        return other.having(detector=None, calibration=None)

    @property
    def detector(self) -> detectors.Detector:
        if self.fitted.detector is not None:
            return self.fitted.detector
        detector = detectors.get(self.settings.score)
        if self.settings.fits_head:
            return heads.with_own_score(detector, len(self.class_counts))
        if isinstance(detector, MethodScore):
            own = functools.partial(_method_score, self.method, self.drawn_counts)
            return detector.replace(of_logits=own)
        return detector

    @full_precision
    def with_logits(self, outputs: Extracted) -> Extracted:
        if outputs.logits is not None:
            return outputs
        assert self.fitted.head
        logits = self.fitted.head(outputs.features)
        return outputs._replace(logits=logits, score_logits=logits)

    @full_precision
    def correct(self, outputs: Extracted) -> Corrected:
        """The one place where logits are corrected for the classes' sizes."""
        outputs = self.with_logits(outputs)
        pair = jnp.asarray(outputs.logits), jnp.asarray(outputs.score_logits)
        if self.method.fits and self.fitted.method is not None:
            pair = self.method.revise(self.fitted.method, pair[0], jnp.asarray(outputs.features))
        for_class, for_score = (self.method.calibrate(x, self.drawn_counts) for x in pair)
        known = for_class[:, : len(self.class_counts)]
        # The verdict must not be rebalanced: that was fitted on the images that set the thresholds.
        calibration = self.fitted.calibration
        return Corrected(for_score, known, calibration.rebalancing(known) if calibration else known)

    def detector_logits(self, logits: Corrected) -> Array:
        """Only the method's own score knows what to do with an outlier class."""
        is_own = isinstance(self.detector, MethodScore)
        return logits.for_score if is_own else logits.for_score[:, : len(self.class_counts)]

    @full_precision
    def __call__(self, outputs: Extracted) -> Decision:
        """A pure function of each row alone."""
        logits = self.correct(outputs)
        return self.decide(
            logits, self.detector.score(outputs.features, self.detector_logits(logits))
        )

    def decide(self, logits: Corrected, scores: Any) -> Decision:
        is_unknown = p_value = None
        if calibration := self.fitted.calibration:
            acceptance = self.settings.acceptance
            is_unknown, p_value = calibration.verdict(scores, logits.for_verdict, acceptance)
        confidence = jax.nn.softmax(logits.for_label).max(axis=-1)
        return Decision(logits.for_label.argmax(axis=-1), confidence, scores, is_unknown, p_value)

    def _with_candidates(self, outputs: Extracted) -> tuple[Decision, Array | None]:
        assert self.fitted.calibration
        outputs, floors = self.with_logits(outputs), self.fitted.calibration.floors
        if floors is None:
            return self(outputs), None
        probabilities = jax.nn.softmax(self.correct(outputs).for_label)
        return self(outputs), probabilities * candidates.mask(probabilities, floors)

    def _batched(self, method: Callable[["Decider", Extracted], Any]) -> Batched:
        """The method as one program, for any number of rows, with NumPy arrays as its results."""

        def function(fitted: Fitted, outputs: Extracted) -> Any:
            return method(dataclasses.replace(self, fitted=fitted), outputs)

        rows_per_device = 32 if jax.default_backend() == "cpu" else 512
        return Batched(jitted(function), self.fitted, rows_per_device)

    @functools.cached_property
    def compiled(self) -> Callable[[Extracted], Decision]:
        return self._batched(Decider.__call__)

    @functools.cached_property
    def corrected(self) -> Callable[[Extracted], Corrected]:
        return self._batched(Decider.correct)

    @functools.cached_property
    def with_candidates(self) -> Callable[[Extracted], tuple[Decision, np.ndarray | None]]:
        """Also the (N, K) probabilities of the candidates, with 0 for the other classes."""
        return self._batched(Decider._with_candidates)
