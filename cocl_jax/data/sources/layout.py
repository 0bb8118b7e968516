"""Works out the splits and classes of a folder or an archive, and says what it found."""

import contextlib
import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.data import boxes
from cocl_jax.data.image_set import ImageRef, ImageSet, join
from cocl_jax.data.sources import archives, lists, sidecars, tables
from cocl_jax.data.sources.rows import Parsed, ReadOptions, Row, is_plain, role_of
from cocl_jax.data.sources.trees import Listing, Parts, wrapping
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import buckets

BY_FOLDERS = "a folder for each class"
TABLE_SUFFIXES = (*tables.SUFFIXES, ".parquet")
_DEEPEST_SPLIT, _LONGEST_LABEL = 3, 4
_MOST_TABLES = 32  # more are captions or boxes, one for each image


class _Splits(NamedTuple):
    depth: int
    parents: set[Parts]  # one, or else each is a class with splits of its own

    def role(self, parts: Parts) -> str:
        is_inside = parts[: self.depth] in self.parents and len(parts) > self.depth + 1
        return (is_inside and role_of(parts[self.depth])) or ""

    def rest(self, parts: Parts) -> Parts:
        above = parts[: self.depth] if len(self.parents) > 1 else ()
        return above + parts[self.depth + 1 :]


def _are_splits(is_nested: dict[str, bool], is_top: bool, name: str) -> bool:
    """From whether each of some sibling folders has folders inside. `train` may be a vehicle."""
    trains = [x for x in is_nested if role_of(x) == "train"]
    held_out = [x for x in is_nested if role_of(x) not in ("train", None)]
    others = [x for x in is_nested if not role_of(x)]
    if len(trains) != 1:
        return False
    if not held_out:
        is_only_nested = is_nested[trains[0]] and not any(is_nested[x] for x in others)
        return is_top and is_only_nested and bool(others) and is_plain(trains[0])
    if is_nested[trains[0]] or not others:
        return True
    if is_plain(trains[0]) and any(map(is_plain, held_out)) and is_top:
        raise UserError(
            f"In {name}, {some(is_nested, 5)} could be classes, or splits with no classes. If they "
            "are classes, set data.splits=ignore; if not, give the table of their labels."
        )
    return False


def _find_splits(paths: Sequence[Parts], name: str) -> _Splits | None:
    top = wrapping(paths)
    for depth in range(top + _DEEPEST_SPLIT):
        children: dict[Parts, dict[str, bool]] = defaultdict(dict)
        for parts in paths:
            if len(parts) > depth + 1:
                seen = children[parts[:depth]]
                seen[parts[depth]] = seen.get(parts[depth], False) or len(parts) > depth + 2
        if parents := {x for x, each in children.items() if _are_splits(each, depth <= top, name)}:
            found = _Splits(depth, parents)
            if depth > top and 2 * sum(bool(found.role(x)) for x in paths) < len(paths):
                raise UserError(
                    f"{'/'.join(min(parents))} in {name} holds splits, but most images lie outside "
                    "it. Give that folder itself, or set data.splits=ignore."
                )
            return found
    return None


def _classes(folders: Sequence[Parts], level: int) -> list[str | None]:
    """A name that several folders share gets their whole paths."""
    chosen = [x if level < 0 else x[: max(level, 1)] for x in folders]
    shared = Counter(x[-1] for x in set(chosen) if x)
    return [None if not x else x[-1] if shared[x[-1]] == 1 else "/".join(x) for x in chosen]


def _by_folders(listing: Listing, reading: ReadOptions) -> ImageSet:
    paths, notes = [parts for parts, _ in listing.images], []
    splits = _find_splits(paths, listing.name) if reading.splits == "auto" else None
    roles = [splits.role(x) if splits else "train" for x in paths]
    rests = [splits.rest(x) if splits else x for x in paths]
    pairs = [*zip(rests, roles, strict=True)]
    depths = {role: wrapping([x for x, own in pairs if own == role]) for role in {*roles} - {""}}
    folders = [x[depths[role] : -1] if role else () for x, role in pairs]
    images = ImageSet.of([ref for _, ref in listing.images], _classes(folders, reading.class_level))
    deepest = {*_classes(folders, -1)} - {None}
    if not reading.class_level and len(deepest) > len(images.class_names):
        notes.append(
            f"Sub-folders are merged into {len(images.class_names)} classes. For the "
            f"{len(deepest)} innermost, set data.class_level=-1; to keep it so, data.class_level=1."
        )
    if not splits:
        return dataclasses.replace(images, layout=BY_FOLDERS, notes=tuple(notes))
    outside = [x for x, role in zip(paths, roles, strict=True) if not role]
    if others := {"/".join(x[: splits.depth + 1]) for x in outside}:
        notes.append(f"Left out, since they are in no split: {some(sorted(others), 5)}.")
    names = sorted({x[splits.depth] + "/" for x, role in zip(paths, roles, strict=True) if role})
    said = f"the splits {some(names, 5)}, and {BY_FOLDERS}"
    images = dataclasses.replace(images, roles=np.array(roles), layout=said, notes=tuple(notes))
    return images.take(np.array(roles) != "")


def _role_of_table(parts: Parts) -> str | None:
    return next(filter(None, map(role_of, parts[::-1])), None)


def read_table(table: ImageRef, reading: ReadOptions) -> Parsed | ImageSet:
    if table.name.lower().endswith(".parquet"):  # which may hold the images themselves
        return lists.read_parquet(table, reading)
    return tables.parse(table.name, table.read(), reading)  # type: ignore[arg-type]


def _is_export(table: ImageRef) -> bool:
    """Whether it looks like a tool's annotations, even if it cannot be read."""
    content: Any = table.read() if table.name.lower().endswith((".json", ".xml")) else b""
    return b"<annotations" in content or (b'"annotations"' in content and b'"image' in content)


def _labelling(listing: Listing, reading: ReadOptions, needed: bool = True) -> dict[Parts, Parsed]:
    """The tables that give images their classes. They are not needed if the folders do."""
    found, problems = {}, []
    candidates = [x for x in listing.tables if x[0][-1].lower().endswith(TABLE_SUFFIXES)]
    candidates = [x for x in candidates if "submission" not in x[0][-1].lower()]
    for parts, ref in sorted(candidates, key=lambda x: len(x[0]))[:_MOST_TABLES]:
        try:
            parsed = read_table(ref, reading)
        except UserError as error:
            is_table = ref.name.lower().endswith((".csv", ".tsv", ".jsonl", ".parquet"))
            is_json = ref.name.lower().endswith(".json")
            if _is_export(ref) or ((is_table or is_json) and needed):
                problems.append((parts, error))
            elif is_table and "no cell names an image" not in str(error):
                log.warning("%s The folders give the classes.", error)
            continue
        if isinstance(parsed, Parsed) and any(row.label for row in parsed.rows):
            found[parts] = parsed
    if any(parsed.certainty != "guess" for parsed in found.values()):  # such as our predictions
        found = {k: x for k, x in found.items() if x.certainty != "guess" or _role_of_table(k)}
    for parts, problem in problems:  # a split must not go missing unnoticed
        if not found or _role_of_table(parts):
            raise problem
    if not needed:
        found = {k: x for k, x in found.items() if x.certainty != "guess"}
    places = Counter((parts[:-1], _role_of_table(parts)) for parts in found)
    if max(places.values(), default=0) > 1 or len({_role_of_table(x) is None for x in found}) > 1:
        other = "" if needed else " For the folders' classes, set data.class_level=1."
        raise UserError(
            f"{listing.name} has several tables of labels: {some(map('/'.join, found), 5)}. Give "
            f"the right one in its place, as data.train.{other}"
        )
    return found


def _by_tables(listing: Listing, found: dict[Parts, Parsed], reading: ReadOptions) -> ImageSet:
    index, sets = lists.Index(listing), []
    for parts, (rows, *_) in found.items():
        role = _role_of_table(parts) if reading.splits == "auto" and len(found) > 1 else None
        refs = [index.find(x.path, parts[:-1], x.role or _role_of_table(parts)) for x in rows]
        rows = [row if row.role is not None else row._replace(role=role) for row in rows]
        sets.append(lists.images_of("/".join([listing.name, *parts]), rows, refs))
    notes = dict.fromkeys(x for each in found.values() for x in each.notes)
    description = next(iter(found.values())).description
    said = f"labels from {some(map('/'.join, found))}, with {description}"
    images = dataclasses.replace(join(sets), layout=said).noting(*notes)
    return _with_the_rest_named(images, listing)


def _with_the_rest_named(images: ImageSet, listing: Listing) -> ImageSet:
    listed = {boxes.split(ref.name)[0] for ref in images.refs}
    others = [ref.name for _, ref in listing.images if ref.name not in listed]
    note = f"{len(others)} images are in no table, and are left out: {some(others)}."
    return images.noting(note) if others else images


def _shards(listing: Listing, reading: ReadOptions) -> ImageSet:
    sets = []
    for parts, ref in listing.tables:
        if ref.name.lower().endswith(".parquet"):
            if isinstance(images := lists.read_parquet(ref, reading), Parsed):
                raise UserError(f"{ref.name} names images that {listing.name} lacks. Add them.")
            role = _role_of_table(parts)
            roles = np.full(len(images), role) if role and reading.splits == "auto" else None
            sets.append(dataclasses.replace(images, roles=roles))
    return dataclasses.replace(join(sets or [ImageSet.of([])]), layout="Parquet files")


def _unpacked(listing: Listing) -> Listing:
    """A folder of archives and no images, as if each archive were a folder of its name."""
    if listing.images:
        return listing
    files = [*listing.tables]
    for parts, ref in listing.others:
        suffix = next((x for x in archives.SUFFIXES if ref.name.lower().endswith(x)), None)
        if not (suffix and isinstance(ref.key, str)):  # one archive within another stays shut
            files.append((parts, ref))
            continue
        inner = archives.list_archive(buckets.on_disk(ref.key))
        folder = (*parts[:-1], parts[-1][: -len(suffix)])
        every = inner.images + inner.tables + inner.others
        is_wrapped = all(len(x) > 1 and x[0] == folder[-1] for x, _ in every)
        files += [((*folder, *x[is_wrapped:]), each) for x, each in every]
    return Listing.of(listing.name, sorted(files, key=lambda file: file[0]))


def _disagreement(by_folders: ImageSet, by_tables: ImageSet) -> tuple[list[str], int]:
    """The images whose folder and label are not each other's usual ones, and how many have both."""
    folders = {x.name: name for x, name in zip(by_folders.refs, by_folders.classes(), strict=True)}
    labelled = zip(by_tables.refs, by_tables.classes(), strict=True)
    pairs = {x.name: (folders[x.name], y) for x, y in labelled if y and folders.get(x.name)}
    label_of: dict[str | None, str] = {}
    for (folder, label), _ in Counter(pairs.values()).most_common():
        if folder not in label_of and label not in label_of.values():
            label_of[folder] = label
    return [name for name, (x, y) in pairs.items() if label_of.get(x) != y], len(pairs)


def _beside_tables(images: ImageSet, listing: Listing, reading: ReadOptions) -> ImageSet:
    """The folders give classes, and a table may too. They could be sites, or it could be old."""
    if not (found := _labelling(listing, reading, needed=False)):
        return images
    index = lists.Index(listing)

    def is_there(row: Row, table: Parts) -> bool:
        with contextlib.suppress(UserError):
            return bool(index.find(row.path, table[:-1], row.role or _role_of_table(table)))
        return False

    present = {k: x._replace(rows=[r for r in x.rows if is_there(r, k)]) for k, x in found.items()}
    if not any(x.rows for x in present.values()):
        note = f"{some(map('/'.join, found))} names none of these images, and is not used."
        return images.noting(note)
    other = _by_tables(listing, present, reading)
    names, (odd, both) = some(map("/".join, found)), _disagreement(images, other)
    has_boxes = any(row.box for x in found.values() for row in x.rows)
    has_more = other.groups is not None or (other.roles is not None and images.roles is None)
    is_export = all(x.certainty == "format" for x in found.values())
    if has_boxes or (2 * both >= len(images) and (is_export or (has_more and not odd))):
        return _by_tables(listing, found, reading)
    if 10 * len(odd) > both >= len(images) / 2:
        raise UserError(
            f"In {listing.name}, the folders and {names} give different classes. For the table's, "
            "give it as data.train; for the folders', set data.class_level=1."
        )
    note = f"The folders give the classes, and {names} is not used."
    note += f" It has other labels for {len(odd)} images: {some(odd)}." if odd else ""
    return images.noting(note) if odd or has_more else images


def _labelled(listing: Listing, reading: ReadOptions) -> ImageSet:
    is_asked = reading.label_column or reading.path_column
    weighs_tables = not reading.class_level
    if weighs_tables and not is_asked and (images := sidecars.labelled(listing, reading)):
        return _with_the_rest_named(images, listing)
    try:
        images = _by_folders(listing, reading)
    except UserError:
        if found := _labelling(listing, reading):
            return _by_tables(listing, found, reading)
        raise
    if (is_asked or len(images.class_names) < 2) and (found := _labelling(listing, reading)):
        return _by_tables(listing, found, reading)
    return _beside_tables(images, listing, reading) if weighs_tables else images


def _require_no_split(images: ImageSet, listing: Listing) -> None:
    """Refuses a file that holds some of these images out, and has not been understood."""
    for parts, ref in listing.tables:
        stem = Path(parts[-1]).stem
        if "split" not in stem.lower() and role_of(stem) in ("train", None):
            continue
        # Numbers alone may be labels, or another folder's ids.
        listed = re.findall(r'[^\s,;"]+', str(ref.read(), "latin-1"))  # type: ignore[arg-type]
        words = {Path(x).stem for x in listed if len(x) > _LONGEST_LABEL or not x.isdecimal()}
        are_named = {Path(x.name).stem in words for x in images.refs}
        if "split" in stem.lower() or are_named == {True, False}:
            raise UserError(
                f"{ref.name} seems to split the images, but is not read. Give a table with the "
                "columns path, label and split, or set data.splits=ignore to learn from all."
            )


def labelled(listing: Listing, reading: ReadOptions) -> ImageSet:
    """The classes come from annotations, tables or folders. docs/data.md says which, and when."""
    if not (listing := _unpacked(listing)).images:
        return _shards(listing, reading).noting(*listing.notes)
    notes = listing.notes
    if not reading.keeps("masks") and (found := [ref.name for ref in sidecars.find_masks(listing)]):
        left_out = set(found)
        listing = listing._replace(images=[x for x in listing.images if x[1].name not in left_out])
        notes.append(
            f"{len(found)} images are masks of others, and are left out: {some(found)}. If they "
            "are not, set data.keep=masks."
        )
    images = _labelled(listing, reading)
    if reading.splits == "auto" and images.roles is None:
        _require_no_split(images, listing)
    return images.noting(*notes)


def everything(listing: Listing, reading: ReadOptions) -> ImageSet:
    """For outliers, OOD sets and prediction, where no image may be left out."""
    listing = _unpacked(listing)
    if listing.images:
        return listing.by_folder()
    return _shards(listing, reading).noting(*listing.notes)
