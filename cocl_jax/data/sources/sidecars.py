"""Files that go with an image, under its name: masks, and Pascal VOC, LabelMe and YOLO labels."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

import numpy as np
import yaml

from cocl_jax.data import decoding, image_io
from cocl_jax.data.image_set import ImageRef, ImageSet, comparable
from cocl_jax.data.sources import annotations, lists, tables
from cocl_jax.data.sources.rows import ReadOptions, Row, role_of
from cocl_jax.data.sources.trees import Listing, Parts
from cocl_jax.errors import UserError, some

_GLANCED_AT = 20
_YOLO_NAMES = ("classes.txt", "obj.names", "_darknet.labels")
_WORD = r"(masks?|seg|segm|segmentations?|gt|ground_?truths?|labels?|annotations?|trimaps?)"
_IN_A_NAME = re.compile(rf"(.+?)[_. -]{_WORD}([_-]?\d+)?|{_WORD}[_ -](?P<after>.+)", re.IGNORECASE)
_FOLDER = re.compile(rf"(.*[_ -])?{_WORD}(class|object|[_ -].*)?", re.IGNORECASE)
_LOOKED_AT = 9


def _stem(parts: Parts) -> str:
    return comparable(parts[-1].rpartition(".")[0])


def _yolo_names(listing: Listing) -> dict[int, str]:
    for parts, ref in listing.tables:
        names: Any = None
        if parts[-1].lower() in _YOLO_NAMES:
            names = [x.strip() for x in tables.decode(ref.read()).strip().split("\n")]  # type: ignore[arg-type]
        elif parts[-1].lower().endswith((".yaml", ".yml")):
            try:  # as text, or a class called `no` would be False
                names = yaml.load(ref.read(), yaml.BaseLoader)  # type: ignore[arg-type]
            except (yaml.YAMLError, RecursionError):
                continue
            names = names.get("names") if isinstance(names, dict) else None
        if isinstance(names, list | dict):
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {int(n): x for n, x in pairs if str(n).isdecimal() and isinstance(x, str)}
    return {}


def _read(ref: ImageRef, names: dict[int, str]) -> list[Row]:
    content: Any = ref.read()
    if not ref.name.lower().endswith(".txt"):
        parsed = tables.parse(ref.name, content)
        if parsed.certainty != "format" or len({row.path for row in parsed.rows}) != 1:
            raise UserError(f"{ref.name} is not the annotation of one image. Move it away.")
        return parsed.rows
    try:
        return annotations.of_yolo(ref.name, tables.decode(content), names)
    except ValueError as error:
        raise UserError(f"Cannot read {ref.name} as YOLO's boxes: {error}. Correct it.") from error


def _has_labels(ref: ImageRef) -> bool:
    try:
        return any(row.label for row in _read(ref, {}))
    except UserError:  # a caption, perhaps
        return False


def _image_of(file: Parts, images: list[tuple[Parts, ImageRef]]) -> tuple[Parts, ImageRef]:
    """Of those with its name, the one that shares most folders with it."""
    shared = [len(set(file[:-1]) & set(parts[:-1])) for parts, _ in images]
    if shared.count(max(shared)) > 1:
        names = some(ref.name for _, ref in images)
        raise UserError(f"{'/'.join(file)} could belong to {names}. Put it beside its image.")
    return images[shared.index(max(shared))]


def labelled(listing: Listing, reading: ReadOptions) -> ImageSet | None:
    """None unless at least half of the images have such a file."""
    images = defaultdict(list)
    for parts, ref in listing.images if listing.tables else ():
        images[_stem(parts)].append((parts, ref))
    named = [x for x in listing.tables if _stem(x[0]) in images]
    for suffix in (".xml", ".json", ".txt"):
        files = [x for x in named if x[0][-1].lower().endswith(suffix)]
        sample = files[:: 1 + len(files) // _GLANCED_AT]
        if 2 * len(files) >= len(listing.images) and any(_has_labels(ref) for _, ref in sample):
            break
    else:
        return None
    names, rows, refs = _yolo_names(listing) if suffix == ".txt" else {}, [], []
    for parts, file in files:
        place, image = _image_of(parts, images[_stem(parts)])
        roles = filter(None, map(role_of, place[:-1]))
        role = next(roles, None) if reading.splits == "auto" else None
        rows += (own := [row._replace(role=role) for row in _read(file, names)])
        refs += [image] * len(own)
    found = lists.image_set(listing.name, rows, refs)
    return dataclasses.replace(found, layout=f"annotations in a {suffix} file for each image")


def _is_flat(raw: image_io.Raw) -> bool:
    """Whether a few colours cover nearly all of it. A face mask in a photo is no such mask."""
    pixels = np.asarray(image_io.shown(raw).resize((64, 64), 0).convert("RGB")).reshape(-1, 3)
    counts = np.unique(pixels, axis=0, return_counts=True)[1]
    return bool(np.sort(counts)[-16:].sum() >= 0.9 * len(pixels))


def find_masks(listing: Listing) -> list[ImageRef]:
    """Those that are named as masks of other images, if a sample of their kind looks so too."""
    kinds: dict[str, list[ImageRef]] = defaultdict(list)
    every = {x for parts, _ in listing.images for x in parts[:-1]}
    folders = {x: bool(_FOLDER.fullmatch(x)) for x in every}
    places = defaultdict(set)  # for each stem, the folders of masks that its files lie in
    for parts, _ in listing.images:
        places[_stem(parts)].add(tuple(filter(folders.get, parts[:-1])))
    for parts, ref in listing.images:
        own, named = tuple(filter(folders.get, parts[:-1])), _IN_A_NAME.fullmatch(_stem(parts))
        if named and (named[1] or named["after"]) in places:
            kinds[""].append(ref)
        elif own and any(len(other) < len(own) for other in places[_stem(parts)]):
            kinds[own[-1]].append(ref)
    found = []
    for refs in kinds.values():
        sample = refs[:: 1 + len(refs) // _LOOKED_AT]
        if 2 * sum(decoding.attempt(x, _is_flat) is True for x in sample) > len(sample):
            found += refs
    return found
