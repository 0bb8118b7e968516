"""The files in which an evaluation is kept, and where they go."""

import contextlib
import logging
import os
from collections.abc import Sequence

from etils import epath

from cocl_jax.classifier import storage
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.evaluation.evaluation import Evaluation
from cocl_jax.reports import listings, report
from cocl_jax.runs import config as configs
from cocl_jax.runs import files, history, model_file
from cocl_jax.runs.outputs import Outputs
from cocl_jax.runs.run import outputs_of
from cocl_jax.support import buckets, hosts

FILES = ("scores.csv", "metrics.json", "report.html")

_log = logging.getLogger(__name__)


def of(evaluation: Evaluation, run: epath.Path, notes: Sequence[str]) -> dict[str, bytes]:
    keys = configs.acting(evaluation.model.settings.config)
    page = report.of_evaluation(
        run.name, evaluation, keys, [*dict.fromkeys(notes)], history.read(run)
    )
    scores = listings.scores(evaluation.test, evaluation.ood)
    return dict(zip(FILES, (scores, files.as_json(evaluation.metrics), page), strict=True))


def _is_writable(path: epath.Path) -> bool:
    if buckets.is_remote(path):
        return True
    # `access` alone would let root write into a folder that was made read-only.
    return os.access(path, os.W_OK) and bool(os.stat(path).st_mode & 0o222)


def outputs_for(run: Reopened) -> Outputs | None:
    """Where the figures of the run's own model go, if anywhere. It refuses a file of the user's."""
    if run.output:
        return Outputs.at(files.absolute(run.output), run.overwrite)
    if model_file.is_one(run.stored.path) or not _is_writable(run.stored.path):
        return None
    outputs = outputs_of(run.stored.path, run.overwrite)
    outputs.require(*() if run.changes_model else FILES)
    return outputs


def save_evaluation(run: Reopened, evaluation: Evaluation) -> None:
    """Writes the metrics to `--output`, or else all the results into the run's folder.

    Those of another model than the run's own go to a folder of their own, below `evaluations/`.
    """
    if not hosts.is_first():
        return
    if not (outputs := outputs_for(run)):
        cause = "a saved model" if model_file.is_one(run.stored.path) else "read-only"
        _log.warning(
            "%s is %s, so nothing is saved. Use --output=FILE.json.", run.stored.path, cause
        )
        return
    if run.output:
        outputs.write({files.absolute(run.output).name: files.as_json(evaluation.metrics)})
        return
    model, path = evaluation.model, run.stored.path
    contents = of(evaluation, path, run.stored.record.get("notes", ()))
    if not (run.own_model.head.calibration or run.changes_model):  # its training was stopped
        with contextlib.suppress(files.InUse), files.exclusive(path):
            with files.replacing(path / model_file.IN_A_RUN) as file:
                storage.write(model.with_metrics(evaluation.metrics), file)
                outputs.write(contents)
            return
    if model.checksum != run.own_model.checksum:
        outputs = outputs_of(path / "evaluations" / model.checksum[:8], run.overwrite)
        _log.info("This is not the run's own model, so its results are in %s.", outputs.folder)
    outputs.write(contents)
