"""The commands that use a trained run. They import no training or plotting, so they start soon."""

import logging
from argparse import Namespace

from scipy.special import bdtrc

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.cli import predictions
from cocl_jax.errors import UserError

_log = logging.getLogger(__name__)


def _classifier(flags: Namespace) -> Classifier:
    classifier = Classifier.load(flags.workdir, flags.method_file)
    return classifier if flags.acceptance is None else classifier.with_acceptance(flags.acceptance)


def _warn_of_drift(unknown: int, total: int, expected: float) -> None:
    """Only for far more than was asked for, and more than chance would give."""
    if unknown > (expected + 0.15) * total and bdtrc(unknown - 1, total, expected) < 0.001:
        _log.warning(
            "%.0f%% of these images were rejected, where about %g%% of known ones would be. That "
            "means new classes, or a new camera, place or season. Look at the rejected ones.",
            100 * unknown / total,
            round(100 * expected, 2),
        )


def predict(flags: Namespace) -> None:
    outputs = predictions.target(flags.output, flags.sources, flags.overwrite)
    classifier = _classifier(flags)
    counts = predictions.write(classifier.predict_iter(flags.sources), flags.output, outputs)
    if counts.keys() <= {"unreadable"}:
        raise UserError("No image could be read. The column `error` gives each one's cause.")
    kinds = ", ".join(f"{counts[kind]} {kind}" for kind in ("known", "unknown", "unreadable"))
    _log.info("%s%s.", f"Wrote {flags.output}: " if flags.output else "", kinds)
    expected = 1 - classifier.settings.eval.acceptance
    _warn_of_drift(counts["unknown"], counts["known"] + counts["unknown"], expected)


def export(flags: Namespace) -> None:
    _classifier(flags).export(flags.output, overwrite=flags.overwrite)
    _log.info("Wrote %s.", flags.output)
