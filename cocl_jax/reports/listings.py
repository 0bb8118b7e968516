"""The CSV files of a run that have a row for each image."""

from collections.abc import Iterator, Mapping

from cocl_jax.data.manifest import Dataset
from cocl_jax.evaluation.figures_of_merit import Scored
from cocl_jax.support import csv_text


def _score_rows(
    name: str, scored: Scored, classes: tuple[str, ...], is_ood: bool
) -> Iterator[tuple]:
    images, (labels, confidences, scores, is_unknown, p_values) = scored.images, scored.decision
    truths = [None] * len(images) if is_ood else images.classes()
    p_values = [None] * len(images) if p_values is None else p_values
    for row, ref in enumerate(images.refs):
        found = (
            classes[labels[row]],
            confidences[row],
            scores[row],
            bool(is_unknown[row]),
            p_values[row],
        )
        yield name, ref.name, is_ood and not images.is_known[row], truths[row], *found


def scores(test: Scored, ood: Mapping[str, Scored]) -> bytes:
    header = "set", "path", "is_ood", "true_label", "label", "confidence", "ood_score", "is_unknown"
    classes = test.images.class_names
    rows = [(*header, "p_value"), *_score_rows("test", test, classes, is_ood=False)]
    for name, scored in ood.items():
        rows += _score_rows(name, scored, classes, is_ood=True)
    return csv_text.encode(rows)


def split(data: Dataset) -> bytes:
    rows: list[tuple[str, str | None, str]] = [("path", "label", "split")]
    for role, images in {
        "train": data.train,
        "test": data.test,
        "calibration": data.calibration,
    }.items():
        rows += [(ref.name, x, role) for ref, x in zip(images.refs, images.classes(), strict=True)]
    return csv_text.encode(rows)
