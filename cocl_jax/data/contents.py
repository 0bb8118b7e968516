"""Knows images by their content. Each file is hashed once, until it changes."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cocl_jax.data import decoding
from cocl_jax.data.boxes import Cropped
from cocl_jax.data.image_io import Raw
from cocl_jax.data.image_set import Files, ImageRef, ImageSet
from cocl_jax.support import buckets, cache, progress

_CACHE = "md5s"  # entries of another form need another name, since versions share the folder
_MEGABYTES = 512  # some four million files
_AT_ONCE = 4096


def md5(raw: Raw) -> bytes:
    """MD5, since a bucket's listing gives that without a download."""
    if isinstance(raw, Cropped):
        raw = md5(raw.whole) + raw.box.fragment.encode()
    content = raw if isinstance(raw, bytes) else raw.tobytes()
    return hashlib.md5(content, usedforsecurity=False).digest()


def _hash(ref: ImageRef) -> bytes:
    store: Any = ref.store
    if hasattr(store, "identity"):  # a set that never changes need not be read
        return md5(ascii((store.identity, ref.key)).encode())
    is_listed = isinstance(store, Files) and buckets.is_remote(ref.key)
    if is_listed and (entry := store.entry(ref.key)) and entry.md5:
        return entry.md5
    found = decoding.attempt(ref, md5)
    return found if isinstance(found, bytes) else b""


def _version(ref: ImageRef) -> bytes | None:
    try:
        return hashlib.sha256(ascii(ref.store.version(ref.key)).encode()).digest()[:16]  # type: ignore[attr-defined]
    except (AttributeError, OSError):  # it is no file, or it is gone
        return None


def _cached(refs: Sequence[ImageRef]) -> list[bytes]:
    if hasattr(refs[0].store, "identity") or decoding.are_tiny(refs):  # faster than a look-up
        return [*map(_hash, refs)]
    store, versions = cache.Store(_CACHE, _MEGABYTES), [*map(_version, refs)]
    known = store.get([x for x in versions if x])
    found = [known.get(x or b"", b"") for x in versions]
    new = [row for row, x in enumerate(found) if not x]
    for row, x in zip(new, decoding.each(_hash, [refs[row] for row in new]), strict=True):
        found[row] = x
    if fresh := {version: found[row] for row in new if (version := versions[row]) and found[row]}:
        store.put(fresh)
    return found


def hashes(refs: Sequence[ImageRef]) -> list[str]:
    """Each image's MD5 as text, wherever it lies. Empty if it cannot be read."""
    found: list[str] = []
    with progress.bar("Checking the files", len(refs)) as bar:
        for start in range(0, len(refs), _AT_ONCE):
            found += [x.hex() for x in _cached(refs[start : start + _AT_ONCE])]
            bar.update(len(found) - start)
    return found


def hashed(images: ImageSet) -> ImageSet:
    return dataclasses.replace(images, hashes=np.array(hashes(images.refs), object))
