"""One run from start to end: check everything, train, evaluate."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from etils import epath
from ml_collections import ConfigDict

from cocl_jax.conformal import p_values
from cocl_jax.data.audit import shortcuts
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import groups
from cocl_jax.errors import UserError
from cocl_jax.evaluation import sets
from cocl_jax.evaluation.figures_of_merit import Metrics
from cocl_jax.experiments import evaluate
from cocl_jax.inference.fitted import FILE
from cocl_jax.reports import listings
from cocl_jax.runs import files, folder, weights
from cocl_jax.support import hosts
from cocl_jax.training.trainer import Trained, Trainer

_log = logging.getLogger(__name__)

# While one is open, its event asks training to save and stop.
Stopper = Callable[[], AbstractContextManager[threading.Event]]


def _outlier_notes(trainer: Trainer) -> tuple[str, ...]:
    if not trainer.settings.train.epochs:
        return ()
    if trainer.outliers is None:
        is_fused = trainer.settings.eval.score == "fused"
        stand_in = ": the distance from the classes' features stands in for them" * is_fused
        return (f"Trained without outliers{stand_in}.",)
    notes = (f"Trained with {len(trainer.outliers)} outliers.",)
    shortcut = shortcuts.find(trainer.known.train, trainer.outliers, trainer.settings.decoder)
    if shortcut and shortcut.is_likely:
        _log.warning("%s", shortcut)
    return (*notes, str(shortcut)) if shortcut else notes


def _require_evidence(trainer: Trainer) -> None:
    """Before any training, that the model will be able to say "unknown"."""
    known, settings = trainer.known, trainer.settings
    parts = [known.calibration] if known.calibration else []
    parts += [known.train] * (not parts or not settings.train.epochs)
    count, acceptance = sum(x.photo_count() for x in parts), settings.eval.acceptance
    if count < (fewest := p_values.fewest(acceptance)):
        more = f"Add at least {fewest - count} photos"
        if settings.train.epochs and known.calibration:
            more = "Give that many as data.calibration, add training photos"
        raise UserError(
            f"{p_values.too_few(count, acceptance)} Copies and bursts count as one. {more}, or "
            "lower eval.acceptance."
        )


def _store(trained: Trained, results: dict[str, bytes], is_new: bool, overwrite: bool) -> None:
    run, classifier = trained
    if is_new:
        run.write()
    if not run.config.train.epochs and (is_new or not (run.path / weights.UNTRAINED).exists()):
        # The run gets its own copy of the backbone, so that it opens anywhere.
        weights.write_untrained(run.path, classifier.weights["variables"])
    folder.results_of(run.path, overwrite).write(results)
    if not is_new:
        run.write()


def run(
    config: ConfigDict,
    path: epath.Path,
    stopper: Stopper,
    profile_dir: str | None = None,
    in_memory: ImageSet | None = None,
    origin: folder.Origin | None = None,
    overwrite: bool = False,
) -> Metrics | None:
    """The run's metrics, or None if it was asked to stop before the end."""
    trainer = Trainer(config, path, in_memory, origin or folder.Origin(), overwrite)
    data, known = trainer.settings.sets, trainer.known
    _require_evidence(trainer)
    splits = {"split.csv": listings.split(known)} if known.is_split else {}
    folder.results_of(path, overwrite).require(*evaluate.RESULTS, FILE, *splits)
    to_score = sets.around(known, data)
    trainer.notes = (trainer.existing and trainer.existing.notes) or _outlier_notes(trainer)
    if not (trainer.existing or trainer.settings.eval.fits_head) and (
        note := groups.note(known.train)
    ):
        _log.info("%s", note)
        trainer.notes += (note,)
    trainer.notes = tuple(dict.fromkeys([*trainer.notes, *known.notes]))
    with files.exclusive(path) if hosts.is_first() else contextlib.nullcontext():
        with stopper() as stop:
            if not (trained := trainer.train(stop, profile_dir)):
                return None
        is_new = not trainer.existing
        del trainer  # and with it the outliers, which evaluation does not need
        found = evaluate.of_classifier(trained.classifier, to_score)
        dataclasses.replace(trained.classifier, fitted=found.decider.fitted).require_verdicts()
        if hosts.is_first():  # only now, so that a failure leaves the run as it was
            _store(trained, evaluate.results(*trained, found, True) | splits, is_new, overwrite)
        hosts.wait_for_all()
        return found.metrics
