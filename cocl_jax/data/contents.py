"""Knows images by their content: by an MD5, and their copies by a perceptual hash.

That hash is the coarsest waves of a thumbnail, to find candidates by, and a few random sums of its
pixels, which keep distances but not the picture.
"""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cocl_jax.data import boxes, decoding, image_io, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, InMemory
from cocl_jax.support import buckets, cache, compiling, progress

_CACHE = "md5s"  # entries of another form need another name, since versions share the folder
_MEGABYTES = 512  # some four million files
_AT_ONCE = 4096


def md5(raw: image_io.Raw) -> bytes:
    """MD5, since a bucket's listing gives that without a download."""
    if isinstance(raw, boxes.Cropped):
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
    if not buckets.is_remote(refs[0].name) and decoding.are_tiny(refs):  # faster than a look-up
        is_packed = not isinstance(refs[0].store, Files | InMemory)  # so one is read at a time
        return decoding.in_threads(_hash, refs, 1 if is_packed else 0)
    store, versions = cache.Store(_CACHE, _MEGABYTES), [*map(_version, refs)]
    known = store.get([x for x in versions if x])
    found = [known.get(x or b"", b"") for x in versions]
    new = [row for row, x in enumerate(found) if not x]
    for row, x in zip(new, decoding.in_threads(_hash, [refs[row] for row in new]), strict=True):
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


_SUMS = 64
_PIXELS = 3 * near_copies.SIDE**2
# Stored hashes depend on these signs, and only the old generator's stream is frozen.
_SIGNS = np.random.RandomState(0).choice([-1, 1], (_PIXELS, _SUMS)).astype("f") / _PIXELS**0.5
# A copy's thumbnail differs by no more than this root mean square: in grey levels, and as a
# fraction of its own detail. The last is what storing a hash in float16 may add.
_LARGEST_GAP, _OF_THE_DETAIL, _ROUNDING = 2.5, 0.3, 0.2
_MOST_OF_A_SET = 200_000  # beyond that, the rest are known by their MD5 alone


def _sums(thumbnails: np.ndarray) -> np.ndarray:
    return thumbnails.reshape(-1, _PIXELS).astype("f") @ _SIGNS


@dataclasses.dataclass(frozen=True, eq=False)
class Learnt:
    md5s: np.ndarray  # of every image
    owners: np.ndarray  # (M,): the MD5 of each image that has a perceptual hash
    outlines: np.ndarray  # (M, 16), and the next: the two parts of that hash
    sums: np.ndarray

    __getstate__ = compiling.fields_of
    arrays = property(compiling.fields_of)

    @classmethod
    def of(cls, sets: Iterable[ImageSet], rules: image_io.PixelRules | None) -> "Learnt":
        """With no `rules` to decode them by, it knows only exact copies."""
        none = np.zeros(0, object)
        parts = [cls(none, none, np.zeros((0, 16), "e"), np.zeros((0, _SUMS), "e"))]
        for images in filter(None, sets):
            parts.append(dataclasses.replace(parts[0], md5s=images.hashes))
            if rules:
                sample = splits.at_most(images, _MOST_OF_A_SET)
                small = near_copies.thumbnails(sample, rules)
                blocks = np.split(small, range(_AT_ONCE, len(small), _AT_ONCE))  # to spare memory
                hashes = (np.vstack([*map(f, blocks)]) for f in (near_copies.outlines, _sums))
                parts.append(cls(none, sample.hashes, *(x.astype("e") for x in hashes)))
        return functools.reduce(cls.__add__, parts)

    def __add__(self, other: "Learnt") -> "Learnt":
        return Learnt(*(np.concatenate([x, vars(other)[k]]) for k, x in self.arrays.items()))

    def copies(self, images: ImageSet, rules: image_io.PixelRules) -> list[tuple[int, str]]:
        """Pairs of an image's row, and the MD5 of a learnt image that it is a copy of."""
        exact = set(self.md5s) - {""}
        pairs = [(row, md5) for row, md5 in enumerate(images.hashes) if md5 in exact]
        if not len(self.owners) or not images:
            return pairs
        thumbnails = near_copies.thumbnails(images, rules)
        for rows, own in near_copies.candidates(near_copies.outlines(thumbnails), self.outlines):
            x = thumbnails[rows]
            sums = map(_sums, near_copies.turned(x))
            gaps = [np.square(y - self.sums[own]).mean(axis=1) for y in sums]
            limit = np.minimum(_LARGEST_GAP, _OF_THE_DETAIL * near_copies.detail(x) + _ROUNDING)
            is_copy = np.min(gaps, axis=0) <= limit**2
            pairs += zip(rows[is_copy], self.owners[own[is_copy]], strict=True)
        return pairs

    @functools.cached_property
    def _answers(self) -> weakref.WeakKeyDictionary[ImageSet, np.ndarray]:
        return weakref.WeakKeyDictionary()

    def has(self, images: ImageSet, rules: image_io.PixelRules) -> np.ndarray:
        """A mask of the images that were learnt from, or whose copy was."""
        if images not in self._answers:
            rows = [row for row, _ in self.copies(images, rules)]
            self._answers[images] = np.isin(np.arange(len(images)), rows)
        return self._answers[images]
