"""The files in which an evaluation is kept, and where they go."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence

from etils import epath

from cocl_jax.classifier import reopened, storage
from cocl_jax.data.manifest import Dataset
from cocl_jax.errors import log
from cocl_jax.evaluation.evaluation import Evaluation, Scored
from cocl_jax.reports import report
from cocl_jax.runs import config as configs, files, folder, history, model_file
from cocl_jax.support import buckets, csv_text, hosts

FILES = ("scores.csv", "metrics.json", "report.html")


def _score_rows(name: str, scored: Scored, classes: Sequence[str], is_ood: bool) -> Iterator[tuple]:
    images, (labels, confidences, scores, is_unknown, p_values) = scored.images, scored.decision
    truths = [None] * len(images) if is_ood else images.classes()
    p_values = [None] * len(images) if p_values is None else p_values
    for row, ref in enumerate(images.refs):
        about = name, ref.name, is_ood and not images.is_known[row], truths[row]
        found = classes[labels[row]], confidences[row], scores[row]
        yield *about, *found, bool(is_unknown[row]), p_values[row]


def scores_csv(test: Scored, ood: Mapping[str, Scored]) -> bytes:
    header = "set", "path", "is_ood", "true_label", "label", "confidence", "ood_score", "is_unknown"
    classes = test.images.class_names
    rows = [(*header, "p_value"), *_score_rows("test", test, classes, is_ood=False)]
    for name, scored in ood.items():
        rows += _score_rows(name, scored, classes, is_ood=True)
    return csv_text.encode(rows)


def split_csv(data: Dataset) -> bytes:
    rows: list[tuple[str, str | None, str]] = [("path", "label", "split")]
    for role in ("train", "test", "calibration"):
        images = vars(data)[role]
        rows += [(ref.name, x, role) for ref, x in zip(images.refs, images.classes(), strict=True)]
    return csv_text.encode(rows)


def of(evaluation: Evaluation, run: epath.Path, notes: Sequence[str]) -> dict[str, bytes]:
    keys, notes = configs.acting(evaluation.model.settings.config), [*dict.fromkeys(notes)]
    page = report.of_evaluation(run.name, evaluation, keys, notes, history.read(run))
    scores = scores_csv(evaluation.test, evaluation.ood)
    return dict(zip(FILES, (scores, files.as_json(evaluation.metrics), page), strict=True))


def _is_writable(path: epath.Path) -> bool:
    if buckets.is_remote(path):
        return True
    # `access` alone would let root write into a folder that was made read-only.
    return os.access(path, os.W_OK) and bool(os.stat(path).st_mode & 0o222)


def outputs_for(run: reopened.Reopened) -> files.Outputs | None:
    """Where the figures of the run's own model go, if anywhere. It refuses a file of the user's."""
    if run.output:
        return files.Outputs.at(files.absolute(run.output), run.overwrite)
    if model_file.is_one(run.stored.path) or not _is_writable(run.stored.path):
        return None
    outputs = folder.outputs_of(run.stored.path, run.overwrite)
    outputs.require(*() if run.changes_model else FILES)
    return outputs


def save_evaluation(run: reopened.Reopened, evaluation: Evaluation) -> None:
    """Writes the metrics to `--output`, or else all the results into the run's folder.

    Those of another model than the run's own go to a folder of their own, below `evaluations/`.
    """
    if not hosts.is_first():
        return
    if not (outputs := outputs_for(run)):
        cause = "a saved model" if model_file.is_one(run.stored.path) else "read-only"
        log.warning("Nothing is saved, since this is %s. Use --output=FILE.json.", cause)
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
        outputs = folder.outputs_of(path / "evaluations" / model.checksum[:8], run.overwrite)
        log.info("This is not the run's own model, so its results are in %s.", outputs.folder)
    outputs.write(contents)
