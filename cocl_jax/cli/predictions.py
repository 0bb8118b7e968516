"""`cocl predict`: its rows as they come, which a kill does not lose, as CSV or JSON Lines."""

import collections
import contextlib
import filecmp
import itertools
import json
import os
import re
import shutil
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import filelock

from cocl_jax.classifier import bursts
from cocl_jax.classifier.classifier import Classifier
from cocl_jax.classifier.model import Prediction
from cocl_jax.data import boxes
from cocl_jax.data.image_set import ImageRef
from cocl_jax.data.sources.inputs import as_images
from cocl_jax.errors import UserError, log
from cocl_jax.runs import files
from cocl_jax.support import buckets, cache, csv_text, progress

_WATCHED = 100_000  # the last images, among which drift is looked for


def _resumed(model: Classifier, refs: Iterator[ImageRef], done: IO[bytes]) -> Iterator[Prediction]:
    """The rows in `done`, as far as they are those of these images, and then new ones into it."""
    done.seek(end := 0)
    for ref in refs:
        line = done.readline()
        if not (line.startswith(json.dumps([ref.name])[:-1].encode()) and line.endswith(b"]\n")):
            break
        end += len(line)
        yield Prediction(*json.loads(line))
    else:
        return
    if end:
        log.info("Resuming from %s.", ref.name)
    done.truncate(end)
    for row in model.predict_iter(itertools.chain([ref], refs)):
        done.write(json.dumps(row).encode() + b"\n")
        done.flush()
        yield row


@contextlib.contextmanager
def _unfinished(model: Classifier, output: Any) -> Iterator[IO[bytes]]:
    """This model's rows for `output`. They stay if the command is cut off."""
    folder = cache.cache_folder("rows") if buckets.is_remote(output) else Path(output.parent)
    path = folder / f"{output.name}.{model.checksum[:8]}.unfinished"
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(f"{path}.lock", blocking=False))
        except filelock.Timeout as error:
            raise UserError(f"Another command is still writing {output}. Wait for it.") from error
        stack.callback(Path(f"{path}.lock").unlink, missing_ok=True)
        stack.push(lambda kind, *_: path.unlink() if kind in (None, UserError) else None)
        yield stack.enter_context(path.open("a+b"))


def _line(cells: dict[str, Any], as_json: bool) -> str:
    if as_json:
        return json.dumps(cells) + "\n"
    # A JSON list, since any separator could be part of a class's name.
    listed = cells["candidates"] and json.dumps(cells["candidates"], ensure_ascii=False)
    return csv_text.line((cells | {"candidates": listed}).values())


def _sort(row: Prediction, root: str, links: bool) -> None:
    """Into `known/CLASS` or `unknown`. A name that another image has taken gets a number."""
    if not (source := Path(boxes.split(row.path)[0]).absolute()).is_file():
        raise UserError(f"--copy_to sorts files on a disk, and {row.path} is none. Unpack it.")
    name = re.sub(r'^\.|[\\/:*?"<>|\0]', "_", str(row.label))
    target = Path(root, "unknown" if row.is_unknown else f"known/{name}", source.name)
    target.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(2):
        if not os.path.lexists(target):
            (os.symlink if links else shutil.copy2)(source, target)
        if target.exists() and filecmp.cmp(source, target, shallow=False):
            return
        target = target.with_stem(f"{source.stem}-{number}")


def _lines(model: Classifier, flags: Namespace, done: IO[bytes] | None) -> Iterator[str]:
    refs = as_images(flags.sources, model.settings.sets.sources)
    more: Any = itertools.repeat({})
    refs = iter(listed := [*refs]) if flags.groups else refs
    rows: Any = _resumed(model, refs, done) if done else model.predict_iter(refs)
    rows = progress.bar("Predicting", None, iterable=rows)
    rows.disable |= not done and sys.stdout.isatty()
    if flags.groups:
        names = bursts.names_of(model, listed, flags.groups, flags.sources)
        rows, more = bursts.shared([*rows], names), ({"group": x} for x in names)
    as_json = str(flags.output).lower().endswith(".jsonl")
    counts, latest = collections.Counter[str](), collections.deque[Prediction](maxlen=_WATCHED)
    for row, added in zip(rows, more, strict=False):
        if not (counts or as_json):  # only now, so that a bad source prints no header
            yield csv_text.line([*Prediction._fields, *added])
        counts["unreadable" if row.error else "unknown" if row.is_unknown else "known"] += 1
        if flags.copy_to and not row.error:
            _sort(row, flags.copy_to, flags.link)
        latest.append(row._replace(path="", candidates=None))
        yield _line(row._asdict() | added, as_json)
    if counts.keys() <= {"unreadable"}:
        raise UserError("No image could be read." + (f" {row.path}: {row.error}" if counts else ""))
    kinds = ", ".join(f"{counts[kind]} {kind}" for kind in ("known", "unknown", "unreadable"))
    log.info("%s%s.", f"Wrote {flags.output}: " if flags.output else "", kinds)
    if model.sees_drift and not flags.groups and (drift := model.drift(latest)).is_found:
        log.warning("%s", drift)


def write(model: Classifier, flags: Namespace) -> None:
    sorted_into = Path(flags.copy_to or os.devnull).resolve()
    if any(sorted_into.is_relative_to(os.path.realpath(x)) for x in flags.sources):
        raise UserError(f"{flags.copy_to} lies among the images. Give --copy_to another folder.")
    if flags.output is None:
        sys.stdout.writelines(_lines(model, flags, None))
        return
    path = files.of_format(flags.output, ".csv", ".jsonl")
    outputs = files.Outputs.at(path, flags.overwrite, flags.sources)
    with _unfinished(model, path) as done, outputs.open(path.name) as file:
        file.writelines(x.encode(errors="backslashreplace") for x in _lines(model, flags, done))
