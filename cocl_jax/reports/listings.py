"""The CSV files of a run that have a row for each image."""

from collections.abc import Iterator, Mapping

import numpy as np

from cocl_jax.data.holding_out import Known
from cocl_jax.evaluation.scoring import Scored
from cocl_jax.support import csv_text


def _score_rows(name: str, scored: Scored, is_ood: bool) -> Iterator[tuple]:
    images, (labels, confidences, scores, is_unknown, p_values) = scored.images, scored.decision
    truths = [None] * len(images) if is_ood else images.classes()
    verdicts = [None] * len(images) if is_unknown is None else is_unknown.tolist()
    p_values = [None] * len(images) if p_values is None else p_values
    for row, ref in enumerate(images.refs):
        found = labels[row], confidences[row], scores[row], verdicts[row], p_values[row]
        yield name, ref.name, is_ood and not images.is_known[row], truths[row], *found


def scores(test: Scored, ood: Mapping[str, Scored]) -> bytes:
    header = "set", "path", "is_ood", "true_label", "label", "confidence", "ood_score", "is_unknown"
    names, rows = np.array(test.images.class_names, object), [(*header, "p_value")]

    def add(name: str, scored: Scored, is_ood: bool) -> None:
        named = scored.decision._replace(label=names[scored.decision.label])
        rows.extend(_score_rows(name, scored._replace(decision=named), is_ood))

    add("test", test, is_ood=False)
    for name, scored in ood.items():
        add(name, scored, is_ood=True)
    return csv_text.encode(rows)


def split(known: Known) -> bytes:
    rows: list[tuple[str, str | None, str]] = [("path", "label", "split")]
    for role, images in known.by_role.items():
        for ref, name in zip(images.refs, images.classes(), strict=True):
            rows.append((ref.name, name, role))
    return csv_text.encode(rows)
