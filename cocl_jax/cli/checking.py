"""`cocl check`. It imports no training or plotting, so it starts soon."""

import dataclasses
import logging
from argparse import Namespace

from cocl_jax.data import datasets, decoding
from cocl_jax.errors import UserError, log
from cocl_jax.reports import checkup
from cocl_jax.runs import config as configs, files
from cocl_jax.runs.settings import Settings


class _Report(logging.Handler):
    """What reading the sources says belongs to this command's output."""

    warnings = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.warnings += record.levelno >= logging.WARNING
        if record.levelno == logging.INFO:
            print(record.getMessage(), flush=True)


def check(flags: Namespace) -> None:
    given = {"train": flags.source, "test": flags.test, "outliers": flags.outliers}
    sources = {f"data.{key}": source for key, source in given.items() if source is not None}
    config = configs.resolve(configs.base_config(flags.config), flags.overrides | sources)
    if not config.data.train:
        raise UserError("Name the images to check, as in: cocl check photos/")
    settings = Settings.of(configs.pin_paths(config))
    path = flags.output and files.of_format(flags.output, ".html")
    outputs, report = path and files.Outputs.at(path, flags.overwrite), _Report()
    log.handlers[0].setLevel(logging.WARNING)
    log.addHandler(report)
    sets = datasets.open_given(dataclasses.replace(settings.sets, uses_outliers=True))
    print(checkup.class_table(sets).as_text(), end="\n\n", flush=True)
    decoder, finds_span = settings.decoder, config.data.pixel_range == "auto"
    decoder = decoding.spanning(decoder, sets["train"]) if finds_span else decoder
    notes, findings = checkup.examine(sets, decoder)
    for note in notes:
        print(note, end="\n\n")
    for problem, advice, cases in findings:
        count = f" ({len(cases)})" if cases else ""
        print("\n  ".join([f"{problem}{count}. {advice}", *cases]), end="\n\n")
    if outputs:
        outputs.write({path.name: checkup.page(sets, decoder)})
    print(f"Wrote {flags.output}." if outputs else "To see what was read, add --output=check.html.")
    summary = f"Kinds of problem: {len(findings)}. Warnings: {report.warnings}."
    print(summary if findings or report.warnings else "No problems found.")
