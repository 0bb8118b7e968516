"""One run from start to end: check everything, get an encoder, calibrate and evaluate."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
from etils import epath
from ml_collections import ConfigDict

from cocl_jax.classifier import choosing, examples
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.fitted import FILE
from cocl_jax.classifier.storage import Kept
from cocl_jax.data.audit import shortcuts
from cocl_jax.data.pipeline import groups
from cocl_jax.data.sources import corrections
from cocl_jax.data.sources.names import InMemorySets
from cocl_jax.encoders.backbones import joined
from cocl_jax.errors import UserError
from cocl_jax.evaluation import sets
from cocl_jax.evaluation.assessment import Assessment
from cocl_jax.experiments import evaluate
from cocl_jax.openset import p_values
from cocl_jax.reports import listings
from cocl_jax.runs import files, folder, weights
from cocl_jax.runs.settings import Settings
from cocl_jax.runs.setup import Setup, prepare
from cocl_jax.support import compiling, hosts, progress

_log = logging.getLogger(__name__)

# While one is open, its event asks training to save and stop.
Stopper = Callable[[], AbstractContextManager[threading.Event]]


def _outlier_notes(setup: Setup) -> tuple[str, ...]:
    if not setup.settings.train.epochs:
        return ()
    if setup.outliers is None:
        is_fused = setup.settings.eval.score == "fused"
        stand_in = ": the distance from the classes' features stands in for them" * is_fused
        return (f"Trained without outliers{stand_in}.",)
    notes = (f"Trained with {len(setup.outliers)} outliers.",)
    shortcut = shortcuts.find(setup.known.train, setup.outliers, setup.settings.decoder)
    if shortcut and shortcut.is_likely:
        _log.warning("%s", shortcut)
    return (*notes, str(shortcut)) if shortcut else notes


def _with_notes(setup: Setup) -> Setup:
    """What the report should say about the training data."""
    notes = (setup.existing and setup.existing.notes) or _outlier_notes(setup)
    if setup.settings.config.model.chosen not in ("", "auto"):
        notes += (choosing.note(setup.settings.model.name, setup.settings.config.model.name),)
        _log.info("%s", notes[-1])
    is_said_later = setup.existing or setup.settings.eval.fits_head
    if not is_said_later and (note := groups.note(setup.known.train)):
        _log.info("%s", note)
        notes += (note,)
    return dataclasses.replace(setup, notes=tuple(dict.fromkeys([*notes, *setup.known.notes])))


def _require_evidence(known: sets.Sets, settings: Settings) -> None:
    """Before any training, that the model will be able to say "unknown"."""
    if settings.train.epochs:
        parts = [known.calibration or known.unseen_test]
    else:
        parts = [x for x in (known.calibration, known.train) if x]
    count, acceptance = sum(x.photo_count() for x in parts), settings.eval.acceptance
    if count < (fewest := p_values.fewest(acceptance)):
        more = f"Add at least {fewest - count} photos"
        if settings.train.epochs:
            more = (
                "Training images do not count. Give others as data.calibration, hold some out "
                "with data.calibration_share"
            )
        raise UserError(
            f"{p_values.too_few(count, acceptance)} Copies and bursts count as one. {more}, or "
            "lower eval.acceptance."
        )


def _pretrained(setup: Setup) -> Classifier:
    assert setup.backbone
    variables = {collection: {"backbone": x} for collection, x in setup.backbone.items()}
    train = setup.known.train
    return Classifier(setup.settings, train.class_names, train.counts(), {"variables": variables})


def _with_choice(setup: Setup) -> Setup:
    if setup.settings.config.model.chosen != "auto" or not joined.members(
        setup.settings.model.name
    ):
        return setup
    return setup.choosing(choosing.choose(_pretrained(setup).encoder, setup.known.train))


def _trained(
    setup: Setup, stopper: Stopper, profile_dir: str | None
) -> tuple[Setup, Classifier | None]:
    from cocl_jax.training.trainer import Trainer  # optax and orbax are slow to import

    trainer = Trainer(setup)  # which starts to compile
    with progress.clock("Checking the outliers"):
        trainer.setup = _with_notes(setup)
    with stopper() as stop:
        return trainer.setup, trainer.train(stop, profile_dir)


def _store(setup: Setup, classifier: Classifier, found: Assessment, overwrite: bool) -> None:
    run, known = setup.run(classifier.class_counts), setup.known
    results = evaluate.results(run, classifier, found, with_thresholds=True)
    results |= {"split.csv": listings.split(known)} if known.is_split else {}
    if corrected := setup.settings.sets.corrected:
        results[folder.CORRECTIONS] = corrections.as_csv(corrected)
    if is_new := not setup.existing:
        run.write()
    if not run.config.train.epochs and (is_new or not (run.path / weights.UNTRAINED).exists()):
        # The run gets its own copy of the backbone, so that it opens anywhere.
        weights.write_untrained(run.path, classifier.weights["variables"])
    outputs = folder.results_of(run.path, overwrite)
    with outputs.open(examples.FILE) as file:  # which appears only if all the rest does
        files.write_tensors(file, classifier.kept.to_arrays() | {"step": classifier.step})
        outputs.write(results)
    if not is_new:
        run.write()


@compiling.in_32_bits
def run(
    config: ConfigDict,
    path: epath.Path | None,
    stopper: Stopper,
    profile_dir: str | None = None,
    in_memory: InMemorySets = None,
    origin: folder.Origin | None = None,
    overwrite: bool = False,
) -> Classifier | None:
    """Returns None if it was asked to stop before the end. With no `path`, it writes nothing."""
    if config.train.epochs:
        from cocl_jax.training import parallel

        parallel.require_divisible_batches(Settings.of(config), jax.device_count())
    with progress.clock("Opening the data"):
        setup = prepare(config, path, in_memory, origin, overwrite)
        to_score = sets.around(setup.known, setup.settings.sets)
        _require_evidence(to_score, setup.settings)
    if path:
        splits = ["split.csv"] * setup.known.is_split + [folder.CORRECTIONS] * bool(
            config.data.corrections
        )
        folder.results_of(path, overwrite).require(*evaluate.RESULTS, FILE, examples.FILE, *splits)
    with files.exclusive(path) if path and hosts.is_first() else contextlib.nullcontext():
        if config.train.epochs:
            setup, bare = _trained(setup, stopper, profile_dir)
        else:
            setup = _with_notes(_with_choice(setup))
            bare = _pretrained(setup)
        if not bare:
            return None
        setup = dataclasses.replace(setup, outliers=None)  # evaluation needs their memory
        found = evaluate.of_classifier(bare, to_score)
        classifier = bare.changed(
            fitted=found.decider.fitted, metrics=found.metrics, kept=Kept(found.examples)
        )
        classifier.require_verdicts()
        if path and hosts.is_first():  # only now, so that a failure leaves the run as it was
            with progress.clock("Writing the report"):
                _store(setup, classifier, found, overwrite)
        hosts.wait_for_all()
        return classifier
