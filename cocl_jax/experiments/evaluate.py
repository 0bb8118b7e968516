"""Evaluates a run, and writes the results into it."""

import dataclasses
import logging
import os
from collections.abc import Mapping
from typing import Any

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.fitted import FILE, Fitted
from cocl_jax.errors import UserError, some
from cocl_jax.evaluation import assessment, extraction
from cocl_jax.evaluation.assessment import Assessment
from cocl_jax.evaluation.figures_of_merit import Metrics
from cocl_jax.evaluation.sets import Sets, are_the_papers, reopen
from cocl_jax.reports import listings, report
from cocl_jax.runs import config as configs
from cocl_jax.runs import files, folder, history, model_file
from cocl_jax.runs.defaults import FREE_ON_RESUME
from cocl_jax.runs.folder import Run
from cocl_jax.runs.outputs import Outputs
from cocl_jax.runs.settings import Settings
from cocl_jax.runs.trust import Named
from cocl_jax.support import buckets, hosts, progress

RESULTS = ("scores.csv", "metrics.json", "report.html")
_FITTED_ON = {"data.calibration", "data.unlabeled"}

_log = logging.getLogger(__name__)


def of_classifier(classifier: Classifier, sets: Sets, every_score: bool = False) -> Assessment:
    if every_score:
        assessment.require_something_to_rank(sets.ood)
    settings, parts = classifier.settings, extraction.extract(classifier, sets, every_score)
    with progress.clock("Computing the figures"):
        found = assessment.assess(classifier.decider, parts, every_score)
    context = {
        "mean_is_papers": are_the_papers(sets, settings.sets, settings.eval.paper_ood),
        "missing_ood": list(sets.missing),
        "method": settings.method_name,
        "step": classifier.step,
    }
    return found._replace(metrics=found.metrics | context)


def results(
    run: Run, classifier: Classifier, found: Assessment, with_thresholds: bool
) -> dict[str, bytes]:
    """The content of a run's files of results, by name."""
    prototypes = classifier.weights["variables"]["params"].get("prototypes")
    keys, lines = configs.acting(run.config), history.read(run.path)
    pixel_rules = classifier.settings.decoder.pixel_rules
    page = report.of_assessment(
        run.path.name, found, keys, run.notes, lines, prototypes, pixel_rules
    )
    contents = {"scores.csv": listings.scores(found.test, found.ood), "report.html": page}
    contents["metrics.json"] = files.as_json(found.metrics)
    if with_thresholds and found.decider.fitted.calibration:
        arrays = found.decider.fitted.to_arrays() | {"fitted_for": classifier.identity}
        contents[FILE] = files.as_npz(arrays)
    return contents


def of_run(
    workdir: str,
    overrides: Mapping[str, Any],
    output: str | None = None,
    every_score: bool = False,
    method_file: Named = None,
    overwrite: bool = False,
) -> Metrics:
    """Evaluates a stored run. With `output`, the metrics go there and the run stays as it is."""
    run = Run.open(workdir, method_file)
    config = configs.resolve(run.config, overrides)
    if fixed := sorted(overrides.keys() - FREE_ON_RESUME):
        raise UserError(f"Training has settled {some(fixed)}. To change that, train a new run.")
    if (is_file := model_file.is_one(run.path)) and not config.data.test:
        raise UserError("A saved model holds no images. Add --config.data.test=SOURCE.")
    stored, config = Classifier.load(workdir, method_file), configs.pin_paths(config)
    classifier = dataclasses.replace(stored, settings=Settings.of(config))
    is_own = classifier.identity == stored.identity and not overrides.keys() & _FITTED_ON
    if not is_own:
        classifier = dataclasses.replace(classifier, fitted=Fitted())
    outputs, refits = None, is_own and not stored.fitted.calibration
    if output:
        outputs = Outputs.at(files.absolute(output), overwrite)
    elif not is_file and (buckets.is_remote(workdir) or _is_writable(run.path)):
        (outputs := folder.results_of(run.path, overwrite)).require(*RESULTS, *[FILE] * refits)
    wants_training = (
        every_score or config.eval.head != "network" or not classifier.fitted.calibration
    )
    found = of_classifier(
        classifier, reopen(run, classifier.settings.sets, wants_training), every_score
    )
    if not hosts.is_first():
        return found.metrics
    if outputs is None:
        _log.warning(
            "%s is %s, so nothing is saved. Use --output=FILE.json.",
            workdir,
            "a saved model" if is_file else "read-only",
        )
    elif output:
        outputs.write({files.absolute(output).name: files.as_json(found.metrics)})
    else:
        outputs.write(results(dataclasses.replace(run, config=config), classifier, found, refits))
    return found.metrics


def _is_writable(path: os.PathLike[str]) -> bool:
    # `access` alone would let root write into a folder that was made read-only.
    return os.access(path, os.W_OK) and bool(os.stat(path).st_mode & 0o222)
