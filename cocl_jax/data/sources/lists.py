"""Finds the images that a table's rows name, or that a Parquet file holds."""

import dataclasses
import io
import json
import os
import posixpath
import re
import unicodedata
import urllib.parse
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from etils import epath

from cocl_jax.data import image_set
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, InMemory, MissingData, comparable
from cocl_jax.data.sources import annotations, columns, labels, rows, tables, trees
from cocl_jax.data.sources.rows import Parsed, Row, names_image, role_of
from cocl_jax.errors import UserError, some
from cocl_jax.support import buckets

_LABEL_STUDIO = r"/data/(upload/(?:\d+/)?|local-files/?\?d=)(.*)"  # the addresses that it serves
# Where the benchmarks keep their images, beside the folder that holds their lists.
_IMAGE_FOLDERS = {
    "imglist": ("images",),
    "benchmark_imglist": ("images_classic", "images_largescale"),
}


def _stem(name: str) -> str:
    return comparable(name.rpartition(".")[0] if names_image(name) else name)


class Index:
    """A listing's images by the end of their paths, with or without the suffix."""

    def __init__(self, listing: trees.Listing) -> None:
        self._by_stem = defaultdict(list)
        for parts, ref in listing.images:
            self._by_stem[_stem(parts[-1])].append((tuple(map(comparable, parts)), ref))

    def find(self, path: str, beside: trees.Parts, role: str | None) -> ImageRef | None:
        """`beside` is the folder of the table, and `role` the row's split."""
        wanted = [comparable(posixpath.normpath(path))]
        if served := re.match(_LABEL_STUDIO, path):
            name = comparable(urllib.parse.unquote(served[2]))
            wanted = [name, posixpath.basename(name), re.sub(r"^[0-9a-f]{8}-", "", name)]
        elif url := re.match(r"(?:https?|s3|azure-blob)://[^?]*/([^?]*)", path):  # never fetched
            wanted = [comparable(urllib.parse.unquote(url[1]))]
        for *folders, name in (x.split("/") for x in wanted):
            found = [
                (parts[: -1 - len(folders)], ref)
                for parts, ref in self._by_stem.get(_stem(name), ())
                if [*parts[-1 - len(folders) : -1]] == folders
                and (parts[-1] == name or not names_image(name))
            ]
            of_its_split = [x for x in found if (role or "train") in map(role_of, x[0])]
            found = [x for x in found if x[0] == beside] or of_its_split or found
            if len(found) > 1:
                names = some(x.name for _, x in found)
                raise UserError(f"{path} could be {names}. Write whole paths.")
            if found:
                return found[0][1]
        return None


def images_of(table: str, rows: Sequence[Row], refs: Sequence[ImageRef | None]) -> ImageSet:
    comments = [x.path for x, ref in zip(rows, refs, strict=True) if x.may_be_comment and not ref]
    if comments:
        kept = [(x, ref) for x, ref in zip(rows, refs, strict=True) if ref or not x.may_be_comment]
        note = f"{len(comments)} rows start with # and name no file, so they are comments: "
        images = images_of(table, [x for x, _ in kept], [ref for _, ref in kept])
        return images.noting(f"{note}{some(comments)}.")
    if absent := [row.path for row, ref in zip(rows, refs, strict=True) if ref is None]:
        raise MissingData(
            f"{len(absent)} of the {len(rows)} files that {table} names are absent; the first path "
            f"tried was {os.path.join(os.path.dirname(table), absent[0])}. Put them beside the "
            "list or under data.dir, or correct it."
        )
    examples = [image_set.cropped(ref, row.box) for row, ref in zip(rows, refs, strict=True) if ref]
    images = ImageSet.of(examples, [row.label for row in rows])
    has_roles = any(row.role for row in rows)
    groups = [None if x.group and labels.is_missing(x.group) else x.group for x in rows]
    roles = np.array([row.role or "" for row in rows]) if has_roles else None
    is_known = np.array([row.is_known for row in rows], bool)
    return dataclasses.replace(images.grouped(groups), is_known=is_known, roles=roles)


def _find(path: epath.Path, parsed: Parsed, data_dir: str) -> list[ImageRef | None]:
    files, folder, rows = Files(), str(path.parent), parsed.rows
    above = epath.Path(buckets.absolute(str(path))).parents
    beside = [str(x.parent / name) for x in above for name in _IMAGE_FOLDERS.get(x.name, ())]
    roots = [folder, data_dir, *beside]

    def direct(name: str) -> ImageRef | None:
        if not names_image(name) or name.startswith(("http://", "https://")):
            return None
        spellings = dict.fromkeys([name, *(unicodedata.normalize(x, name) for x in ("NFC", "NFD"))])
        tried = (os.path.join(root, x) for x in spellings for root in roots)
        return next((ImageRef(x, files, x) for x in tried if files.size(x) is not None), None)

    refs = [direct(row.path) for row in rows]
    paths = [x.path for x in rows if names_image(x.path)]
    is_bare = all("/" not in x or x.startswith(("/data/", "http")) for x in paths)
    if not rows or any(refs) or not (is_bare or parsed.certainty == "format"):
        return refs
    # Bare names, and ids, stand for files somewhere below the table. COCO keeps its own apart.
    folder = str(path.parent.parent) if path.parent.name.lower() == "annotations" else folder
    index = Index(trees.list_folder(folder, quiet=True))
    return [index.find(row.path, (), row.role or role_of(path.stem)) for row in rows]


def locate(path: epath.Path, parsed: Parsed, data_dir: str, allow_absent: bool) -> ImageSet:
    refs = _find(path, parsed, data_dir)
    if not any(refs) and (other := parsed.otherwise) and any(found := _find(path, other, data_dir)):
        parsed, refs = other, found
    if allow_absent:
        files, names = Files(), (os.path.join(path.parent, row.path) for row in parsed.rows)
        each = zip(refs, names, parsed.rows, strict=True)
        refs = [x or (None if row.may_be_comment else ImageRef(n, files, n)) for x, n, row in each]
    images = images_of(str(path), parsed.rows, refs).noting(*parsed.notes)
    return dataclasses.replace(images, layout=f"a table, with {parsed.description}")


def read_parquet(file: ImageRef, reading: rows.ReadOptions) -> ImageSet | rows.Parsed:
    """Its images, or its rows if it only names them. It is held in memory whole."""
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(file.read()))  # type: ignore[arg-type]
        about = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}"))
    except (pyarrow.ArrowException, ValueError, OSError) as error:
        raise UserError(f"{file.name} is damaged or over 1 GB. Copy or split it.") from error
    structs = [x for x in table.schema if pyarrow.types.is_struct(x.type)]
    holders = [x.name for x in structs if x.type.get_field_index("bytes") >= 0]
    if not holders:
        with tables.naming(file.name):
            return annotations.of_records(enumerate(table.to_pylist(), start=1), reading)
    store = InMemory([(cell or {}).get("bytes") or b"" for cell in table[holders[0]].to_pylist()])
    refs = [ImageRef(f"{file.name}[{row}]", store, row) for row in range(len(table))]
    if any(name == "objects" or name.startswith("bbox") for name in table.column_names):
        others = table.drop_columns(holders).to_pylist()
        records = (row | {"path": f"{n}.png"} for n, row in enumerate(others))
        by_row = dataclasses.replace(reading, path_column="path")
        with tables.naming(file.name):
            parsed = annotations.of_records(enumerate(records, start=1), by_row)
        own = [refs[int(x.path.removesuffix(".png"))] for x in parsed.rows]
        return images_of(file.name, parsed.rows, own)
    wanted = [columns.plain(reading.label_column)] if reading.label_column else columns.LABELS
    if not (found := columns.matching(table.column_names, wanted)):
        return ImageSet.of(refs)
    column = table.column_names[found[0]]
    listed = about.get("info", {}).get("features", {}).get(column, {}).get("names", [])
    names = {str(n): name for n, name in enumerate(listed)}
    labels = map(annotations.cell, table[column].to_pylist())
    return ImageSet.of(refs, [image_set.class_name(names.get(x, x)) for x in labels])
