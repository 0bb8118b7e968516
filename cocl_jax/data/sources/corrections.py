"""`corrections.csv`: relabels, leaves out and adds images, on top of any source."""

import dataclasses
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from etils import epath

from cocl_jax.data import boxes, contents, image_io, image_set, limits
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, MissingData, comparable, cropped
from cocl_jax.data.sources import columns, tables, trees
from cocl_jax.data.sources.names import Sources
from cocl_jax.errors import UserError, log, some, suggest
from cocl_jax.support import buckets

ACTIONS = ("label", "outlier", "exclude")
_GUARD = re.compile(r"^'(?=\s*[=+@-])")  # it keeps a spreadsheet from running a cell
_OF_ONE_FOLDER = 3  # fewer may be strays


class Correction(NamedTuple):
    path: str  # absolute
    action: str
    label: str
    md5: str = ""  # of the image, so that the row finds it wherever it has moved


Corrections = Mapping[str, Correction]  # by `key_of` the path


def key_of(path: str) -> str:
    """The same however a file is reached, and however its accents are spelt."""
    return comparable(path if buckets.is_remote(path) else os.path.realpath(path))


def parse(text: str, folder: str) -> list[Correction]:
    """Relative paths start at `folder`."""

    def header_row(rows: list[list[str]]) -> int | None:
        found = (n for n, x in enumerate(rows) if {"path", "action"} <= {*map(str.lower, x)})
        return next(found, None)

    guarded = tables.cells_of(text, lambda x: header_row(x) is not None)
    table = [[_GUARD.sub("", cell.strip()) for cell in cells] for cells in guarded]
    names = [[cell.lower() for cell in cells] for cells in table]
    if (first := header_row(table)) is None:
        raise UserError("it has no header. Name the columns path, action and label.")
    found, header = [], names[first]
    for number, cells in enumerate(table[first + 1 :], start=first + 2):
        is_comment = "".join(cells[:1]).startswith("#") and not {*names[number - 1]} & {*ACTIONS}
        if not any(cells) or names[number - 1] == header or is_comment:
            continue
        if any(cells[len(header) :]):
            raise UserError(f"row {number} has more cells than the header. Quote its separators.")
        row = dict(zip(header, cells, strict=False))
        path, action, label = row.get("path"), row.get("action", "").lower(), row.get("label", "")
        if action not in ACTIONS:
            raise UserError(f"row {number} has the action {action!r}. {suggest(action, ACTIONS)}")
        if not path or (action == "label" and not label):
            raise UserError(f"row {number} has no {'label' if path else 'path'}. Fill it in.")
        path = path.replace("\\", "/")
        path = buckets.absolute(path if buckets.is_remote(path) else os.path.join(folder, path))
        if cells[0].startswith("#") and not buckets.exists(path):
            log.warning("Row %d of the corrections starts with #, and is passed over.", number)
            continue
        md5 = row.get("md5", "").lower()
        found.append(Correction(path, action, label if action == "label" else "", md5))
    return found


def _of_each_image(row: Correction) -> Iterator[Correction]:
    """A row that names a folder is for every image in it."""
    if not buckets.is_folder(row.path):
        yield row
        return
    listing = trees.list_folder(row.path, quiet=True)
    yield from (row._replace(path=ref.name, md5="") for _, ref in listing.images)


def locate(paths: Sequence[str], sources: Sources) -> dict[str, ImageRef]:
    """By `key_of`. Each is a file, a box in one, or a member of an archive or an array."""
    files, found, opened = Files(), {}, set()
    for path, box in map(boxes.split, paths):
        if path.lower().endswith(image_io.SUFFIXES) and files.size(path) is not None:
            found[key_of(path)] = ImageRef(path, files, path)
        else:
            starts = (path[: match.end()] for match in re.finditer(r"\.\w+(?=[/\[])", path))
            holder = next((x for x in starts if files.size(x) is not None), None)
            if holder and holder not in opened:
                opened.add(holder)
                found |= {key_of(ref.name): ref for ref in sources.open(holder).refs}
            if holder and key_of(path) not in found and not box:
                raise UserError(f"Correct the corrections' row for {path}: {holder} lacks it.")
        if box and (whole := found.get(key_of(path))):
            found[key_of(whole.name + box.fragment)] = cropped(whole, box)
    return found


def read(files: str, sources: Sources) -> dict[str, Correction]:
    """By `key_of` the path. A later row, or a later file, overrides an earlier one."""
    found: dict[str, Correction] = {}
    for file in sources.parts(sources.absolute(files)):
        if not buckets.exists(file):
            raise MissingData(f"data.corrections names {file}, which is not there. Check the path.")
        if epath.Path(file).stat().length > limits.CORRECTIONS_BYTES:
            raise UserError(f"{file} is past the 64 MB limit for corrections. Split it.")
        with tables.naming(file):
            rows = parse(tables.decode(epath.Path(file).read_bytes()), os.path.dirname(file))
        for row in itertools.chain.from_iterable(map(_of_each_image, rows)):
            found.pop(key := key_of(row.path), None)  # so that the order is that of the last word
            found[key] = row
    refs = locate([row.path for row in found.values()], sources)
    present = [key for key in found if key in refs]
    for key, md5 in zip(present, contents.hashes([refs[x] for x in present]), strict=True):
        found[key] = found[key]._replace(md5=md5 or found[key].md5)
    return found


def _open(rows: list[Correction], sources: Sources) -> list[ImageRef]:
    refs = locate([row.path for row in rows], sources)
    if absent := [row.path for row in rows if key_of(row.path) not in refs]:
        raise MissingData(
            f"data.corrections adds {len(absent)} images that are not there: {some(absent)}. "
            "Put them back, or correct or delete their rows."
        )
    return [refs[key_of(row.path)] for row in rows]


def matching(images: ImageSet, corrections: Corrections) -> list[Correction | None]:
    """Each image's last correction, by its path or by its content.

    To leave one file out is no reason to leave out its copy, unless that is the same file moved.
    """
    if not corrections:
        return [None] * len(images)
    keys = [key_of(ref.name) for ref in images.refs]
    own, by_content = set(keys), {}
    for key, row in corrections.items():
        if row.md5 and (row.action != "exclude" or key not in own):
            by_content[row.md5, os.path.basename(key) if row.action == "exclude" else ""] = row
    order, found = {row: n for n, row in enumerate(corrections.values())}, []
    for key, md5 in zip(keys, contents.hashes(images.refs), strict=True):
        copies = [by_content.get((md5, x)) for x in ("", os.path.basename(key))]
        rows = [corrections.get(key), *copies]
        if rows[0] and rows[0].action == "exclude":
            rows = rows[:1]
        found.append(max(filter(None, rows), key=order.__getitem__, default=None))
    return found


def without(images: ImageSet, corrections: Corrections) -> ImageSet:
    """The images that no row is about."""
    if not corrections:
        return images
    return images.take(np.array([row is None for row in matching(images, corrections)], bool))


def as_labels(refs: list[ImageRef], corrections: Corrections) -> tuple[list, dict]:
    """The images that are not left out, and by row their labels: None for an outlier."""
    rows = matching(ImageSet.of(refs), corrections)
    used = {x for row in rows if row for x in (row.path, row.md5) if x}
    if strays := [x.path for x in corrections.values() if used.isdisjoint((x.path, x.md5))]:
        raise UserError(
            f"The corrections name {len(strays)} photos that are not among these: {some(strays)}. "
            "Give the photos that were reviewed, or delete those rows."
        )
    kept = [(ref, x) for ref, x in zip(refs, rows, strict=True) if not x or x.action != "exclude"]
    return [ref for ref, _ in kept], {n: x.label or None for n, (_, x) in enumerate(kept) if x}


def _last_of_each(corrections: Corrections, action: str) -> list[Correction]:
    """One row for each picture, if the last word on it is this action."""
    rows = {row.md5 or row.path: row for row in corrections.values() if row.action != "exclude"}
    return [row for row in rows.values() if row.action == action]


def held_out(images: ImageSet, corrections: Corrections, name: str) -> ImageSet:
    """What a correction names is trained on or unwanted, so it cannot be tested on."""
    kept = without(images, corrections)
    if not kept:
        raise UserError(f"data.corrections names every image of {name}. Test on other images.")
    if len(kept) < len(images):
        log.info("%s loses %d images that were corrected.", name, len(images) - len(kept))
    return kept


def now_known(everything: ImageSet, rest: ImageSet, corrections: Corrections) -> np.ndarray:
    """A mask of the `rest` of an OOD set that may be of a class which the corrections name.

    Those are the folders from which several images were given one class, or that have its name.
    """
    pairs = zip(everything.refs, matching(everything, corrections), strict=True)
    named = Counter((os.path.dirname(ref.name), x.label) for ref, x in pairs if x and x.label)
    folders = {folder for (folder, _), count in named.items() if count >= _OF_ONE_FOLDER}
    labels = {columns.plain(comparable(x.label)) for x in corrections.values()} - {""}
    own = [os.path.dirname(ref.name) for ref in rest.refs]
    folders |= {x for x in set(own) if columns.plain(comparable(os.path.basename(x))) in labels}
    return np.array([x in folders for x in own])


def to_training(images: ImageSet, corrections: Corrections, sources: Sources) -> ImageSet:
    if not corrections:
        return images
    spelt = {comparable(name): name for name in images.class_names}
    labelling = _last_of_each(corrections, "label")
    given = [row for row in corrections.values() if row.action == "label"]
    labels = {row: spelt.setdefault(comparable(row.label), row.label) for row in given}
    rows = matching(images, corrections)
    pairs = zip(rows, images.classes(), strict=True)
    classes = [labels.get(row, name) if row else name for row, name in pairs]
    order = images.class_names if {*labels.values()} <= {*images.class_names} else None
    stays = np.array([not row or row in labels for row in rows])
    kept = images.relabelled(classes, order).take(stays)
    used = {x for row in rows if row for x in (row.path, row.md5) if x}
    new = [row for row in labelling if used.isdisjoint((row.path, row.md5))]
    added = ImageSet.of(_open(new, sources), [labels[row] for row in new], order)
    changed = sum(old != name for old, name in zip(images.classes(), classes, strict=True))
    message = "Corrections: %d training images relabelled, %d taken out and %d added."
    log.info(message, changed, len(images) - len(kept), len(added))
    _require_found([x for x in corrections.values() if x.action == "exclude" and not x.md5], kept)
    after = [name if x else None for x, name in zip(stays, classes, strict=True)]
    renamed = _merged_classes(images.classes(), after)
    return dataclasses.replace(image_set.join([kept, added]) if added else kept, renamed=renamed)


def _merged_classes(before: list[str | None], after: list[str | None]) -> dict[str, str]:
    """For each class that no image has any more, what most of its images became: "" if nothing."""
    remaining = set(after) - {None}
    moves = Counter(pair for pair in zip(before, after, strict=True) if pair[0] not in remaining)
    return {old: new or "" for (old, new), _ in reversed(moves.most_common()) if old}


def _require_found(excluded: list[Correction], kept: ImageSet) -> None:
    """These rows' files are gone. They may have been deleted, or have moved and be trained on."""
    names = {os.path.basename(ref.name): ref.name for ref in kept.refs}
    for row in (x for x in excluded if not buckets.exists(x.path)):
        if namesake := names.get(os.path.basename(row.path)):
            raise UserError(
                f"data.corrections leaves out {row.path}, which is not there. If that is now "
                f"{namesake}, correct the row; if not, delete it."
            )
        log.warning("%s is to be left out, but is no file or training image.", row.path)


def to_outliers(images: ImageSet, corrections: Corrections, sources: Sources) -> ImageSet:
    rows, kept = _last_of_each(corrections, "outlier"), without(images, corrections)
    return image_set.join([kept, ImageSet.of(_open(rows, sources))]) if rows else kept
