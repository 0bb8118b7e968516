"""Writes predictions as they come, as CSV or JSON Lines."""

import contextlib
import io
import itertools
import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from cocl_jax.classifier.model import Prediction
from cocl_jax.errors import UserError
from cocl_jax.runs import files
from cocl_jax.runs.files import Outputs
from cocl_jax.support import csv_text, progress


def target(output: str | None, sources: Sequence[str], overwrite: bool) -> Outputs | None:
    if output is None:
        return None
    path = files.absolute(output)
    if path.suffix.lower() not in (".csv", ".jsonl"):
        raise UserError(f"Cannot tell the format of {output}. End it in .csv or .jsonl.")
    return Outputs.at(path, overwrite, sources)


@contextlib.contextmanager
def _opened(output: str | None, outputs: Outputs | None) -> Iterator[TextIO]:
    if not (output and outputs):
        yield sys.stdout
        return
    with (
        outputs.open(files.absolute(output).name) as file,
        io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="") as text,
    ):
        yield text


def _as_csv(row: Prediction) -> str:
    """The candidates are a JSON list, since any separator could be part of a class's name."""
    return csv_text.line(
        [*row[:-1], row.candidates and json.dumps(row.candidates, ensure_ascii=False)]
    )


def write(
    predictions: Iterator[Prediction],
    output: str | None,
    outputs: Outputs | None,
) -> Counter[str]:
    """Returns how many images were known, unknown and unreadable."""
    suffix = Path(output).suffix.lower() if output else ".csv"
    counts: Counter[str] = Counter()
    with _opened(output, outputs) as file, progress.bar("Predicting", None) as bar:
        bar.disable |= output is None and sys.stdout.isatty()
        first = list(itertools.islice(predictions, 1))  # so that a bad source prints no header
        if suffix == ".csv":
            file.write(csv_text.line(Prediction._fields))
        for row in itertools.chain(first, predictions):
            cells = row._asdict()
            file.write(_as_csv(row) if suffix == ".csv" else json.dumps(cells) + "\n")
            counts["unreadable" if row.error else "unknown" if row.is_unknown else "known"] += 1
            bar.update()
        if counts.keys() <= {"unreadable"}:  # here, so that an earlier output stays
            cause = "".join(f" {row.path}: {row.error}" for row in first)
            raise UserError(f"No image could be read.{cause}")
    return counts
