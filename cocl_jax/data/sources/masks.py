"""Tells segmentation masks from the photos that they lie beside."""

import re
from collections import defaultdict

import numpy as np

from cocl_jax.data import decoding, image_io
from cocl_jax.data.image_set import ImageRef
from cocl_jax.data.sources.trees import Listing, Parts

_WORD = r"(masks?|seg|segm|segmentations?|gt|ground_?truths?|labels?|annotations?|trimaps?)"
_IN_A_NAME = re.compile(rf"(.+?)[_. -]{_WORD}([_-]?\d+)?|{_WORD}[_ -](?P<after>.+)", re.IGNORECASE)
_FOLDER = re.compile(rf"(.*[_ -])?{_WORD}(class|object|[_ -].*)?", re.IGNORECASE)
_LOOKED_AT = 9


def _is_flat(raw: image_io.Raw) -> bool:
    """Whether a few colours cover nearly all of it. A face mask in a photo is no such mask."""
    pixels = np.asarray(image_io.shown(raw).resize((64, 64), 0).convert("RGB")).reshape(-1, 3)
    counts = np.unique(pixels, axis=0, return_counts=True)[1]
    return bool(np.sort(counts)[-16:].sum() >= 0.9 * len(pixels))


def _stem(parts: Parts) -> str:
    return parts[-1].rpartition(".")[0]


def find(listing: Listing) -> list[ImageRef]:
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
