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
from cocl_jax.errors import UserError, some, unique

_GLANCED_AT = 20
_YOLO_NAMES = ("classes.txt", "obj.names", "_darknet.labels", ".yaml", ".yml")
_WORD = r"(masks?|seg|segm|segmentations?|gt|ground_?truths?|labels?|annotations?|trimaps?)"
_IN_A_NAME = re.compile(rf"(.+?)[_. -]{_WORD}([_-]?\d+)?|{_WORD}[_ -](?P<after>.+)", re.IGNORECASE)
_FOLDER = re.compile(rf"(.*[_ -])?{_WORD}(class|object|[_ -].*)?", re.IGNORECASE)
_LOOKED_AT = 9
_ANNOTATION = re.compile(rb'<object>|"imagePath"|^\W*\d+([ \t]+-?[\d.e-]+){4}', re.MULTILINE)


def _stem(parts: Parts) -> str:
    return comparable(parts[-1].rpartition(".")[0])


def _names_in(ref: ImageRef) -> dict[int, str]:
    content: Any = ref.read()
    if not ref.name.lower().endswith((".yaml", ".yml")):
        lines = [x.strip() for x in tables.decode(content).strip().split("\n")]
        numbered = [x for line in lines if (x := re.fullmatch(r"(\d+)[\s:,]+(.+)", line))]
        has_numbers = len(numbered) == len(lines)
        return unique(((int(x[1]), x[2]) for x in numbered) if has_numbers else enumerate(lines))
    try:  # as text, or a class called `no` would be False
        about = dict(yaml.load(content, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError, TypeError, ValueError):
        return {}
    if "kpt_shape" in about:
        raise UserError("its labels have keypoints. Export the boxes alone.")
    names = about.get("names", [])
    pairs = names.items() if isinstance(names, dict) else enumerate(names)
    return {} if isinstance(names, str) else {int(n): str(x) for n, x in pairs}


def _yolo_names(listing: Listing) -> dict[int, str]:
    found = {}
    for ref in (ref for parts, ref in listing.tables if parts[-1].lower().endswith(_YOLO_NAMES)):
        with tables.naming(ref.name):
            found[frozenset(_names_in(ref).items())] = ref.name
    found.pop(frozenset(), None)
    if len(found) > 1:
        raise UserError(
            f"{some(found.values())} number the classes differently. Give each one's folder as a "
            "source of its own, as in data.train=A,B."
        )
    return dict(next(iter(found), ()))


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
        sample: Any = (ref.read() for _, ref in files[:: 1 + len(files) // _GLANCED_AT])
        has_labels = any(_ANNOTATION.search(x.replace(b"\0", b"")) for x in sample)  # or captions
        if 2 * len(files) >= len(listing.images) and has_labels:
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
    found = lists.images_of(listing.name, rows, refs)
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
    names = " ".join(parts[-1] for parts, _ in listing.images).lower()
    folders = {x: bool(_FOLDER.fullmatch(x)) for x in every}
    if not any(folders.values()) and not re.search(_WORD, names):
        return []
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
