"""The one finder of copies and bursts, for `check`, the splits and the folds."""

import contextlib
import datetime
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image
from scipy import fft
from scipy.spatial import KDTree

from cocl_jax.data import boxes, decoding, image_io, image_set
from cocl_jax.support import partition, progress

SIDE = 16
_DRAFT_SIDE = 128  # a JPEG need not be decoded any larger
_SECONDS = 2  # between two shots of a burst
_SAME = 3  # grey levels by which a pixel of one scene may differ
_EDGE = 6  # grey levels to a neighbour, from which a pixel shows something
_FEWEST_EDGES = 40
_CANDIDATES = 4
_AT_ONCE = 4096
# Saving again or resizing moves a copy's smooth thumbnail by no more than these grey levels: on
# average, at any pixel, and on average as a fraction of its own detail.
_MEAN_GAP, _LARGEST_GAP, _OF_THE_DETAIL = 2.0, 12, 0.25
_NEIGHBORS = 11  # among its own set, an image is the first


class Found(NamedTuple):
    """The first three give each image a number, which it shares with those of its kind."""

    copies: np.ndarray  # the same picture, perhaps flipped, turned, resized or saved again
    bursts: np.ndarray
    photos: np.ndarray  # copies, the shots of a burst, and the boxes of one image
    thumbnails: np.ndarray
    errors: list[str | None]


def _decoded(images: image_set.ImageSet, decode: Callable[[image_io.Raw], Any]) -> Iterator[Any]:
    """What `decode` gives for each image, or as text why it cannot be read."""
    with progress.bar("Looking for copies", len(images)) as bar:
        for start in range(0, len(images), 256):
            yield from (results := decoding.each(decode, images.refs[start : start + 256]))
            bar.update(len(results))


def _shrunk(image: Image.Image, how: Image.Resampling = Image.Resampling.BILINEAR) -> np.ndarray:
    return np.atleast_3d(np.asarray(image.resize((SIDE, SIDE), how)))  # grey fills all three bands


def thumbnails(images: image_set.ImageSet, rules: image_io.PixelRules) -> np.ndarray:
    """(N, SIDE, SIDE, 3), smooth, and black for an image that cannot be read."""
    if images.thumbnails is not None:
        return images.thumbnails
    found = np.zeros((len(images), SIDE, SIDE, 3), np.uint8)
    results = _decoded(images, lambda raw: _shrunk(image_io.shown(raw, rules, side=_DRAFT_SIDE)))
    for row, result in enumerate(results):
        found[row] = 0 if isinstance(result, str) else result
    return found


def time_taken(raw: image_io.Raw) -> float:
    with contextlib.suppress(Exception):  # most files have no such tag, and some a damaged one
        tags = image_io.open_lazily(raw).getexif().get_ifd(ExifTags.IFD.Exif)
        text = tags[ExifTags.Base.DateTimeOriginal]
        moment = datetime.datetime.strptime(text, "%Y:%m:%d %H:%M:%S")
        return (moment - datetime.datetime.min).total_seconds()
    return math.nan


def outlines(thumbnails: np.ndarray) -> np.ndarray:
    """(N, 16): the strengths of the coarsest waves, which no flip or turn changes."""
    grey = thumbnails.mean(axis=3, dtype="f")
    waves = np.abs(fft.dctn(grey, axes=(1, 2), norm="ortho", overwrite_x=True)[:, :4, :4])
    swapped = waves.swapaxes(1, 2)
    both = np.triu(np.maximum(waves, swapped)) + np.tril(np.minimum(waves, swapped), -1)
    return both.reshape(len(thumbnails), -1) / SIDE


def candidates(new: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
    """Batches of (2, M) pairs: each of the `new` outlines with the few nearest `known` ones."""
    _, nearest = KDTree(known).query(new, _NEIGHBORS, distance_upper_bound=_MEAN_GAP, workers=-1)
    rows, places = np.nonzero(nearest < len(known))
    pairs = np.stack([rows, nearest[rows, places]])
    return np.split(pairs, range(_AT_ONCE, len(rows), _AT_ONCE), axis=1)


def turned(thumbnails: np.ndarray) -> Iterator[np.ndarray]:
    """All eight ways round."""
    return (np.rot90(x, n, (1, 2)) for x in (thumbnails, thumbnails[:, ::-1]) for n in range(4))


def detail(thumbnails: np.ndarray) -> np.ndarray:
    """The mean step between neighbouring pixels."""
    x = thumbnails.astype(np.int16)
    down, across = (np.abs(np.diff(x, axis=axis)).mean(axis=(1, 2, 3)) for axis in (1, 2))
    return (down + across) / 2


def _are_copies(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    limit, found = np.minimum(_MEAN_GAP, _OF_THE_DETAIL * detail(first)), np.zeros(len(first), bool)
    for other in turned(second):
        gaps = np.abs(first.astype(np.int16) - other)
        found |= (gaps.mean(axis=(1, 2, 3)) <= limit) & (gaps.max(axis=(1, 2, 3)) <= _LARGEST_GAP)
    return found


def _copies(thumbnails: np.ndarray) -> np.ndarray:
    """(2, M) pairs."""
    flat = thumbnails.reshape(len(thumbnails), -1).view(f"V{3 * SIDE**2}").ravel()
    _, rows, exact = np.unique(flat, return_index=True, return_inverse=True)
    pairs, own = [np.stack([np.arange(len(flat)), rows[exact]])], outlines(thumbnails)[rows]
    for some in candidates(own, own):
        some = rows[some[:, some[0] != some[1]]]
        pairs.append(some[:, _are_copies(*thumbnails[some])])
    return np.hstack(pairs)


def _same_scene(thumbnails: np.ndarray) -> np.ndarray:
    """(2, M) pairs in which most of what either shows is unchanged. A blank ground is no match."""
    x = thumbnails.astype(np.int16)
    steps = [np.abs(np.diff(x, axis=n, append=x.take([-1], n))).max(axis=3) for n in (1, 2)]
    edges, flat = np.maximum(*steps) >= _EDGE, np.sign(np.diff(x, axis=2)).reshape(len(x), -1)
    likeness = flat.astype("f") @ flat.astype("f").T
    np.fill_diagonal(likeness, -np.inf)
    pairs = []
    for _ in range(min(_CANDIDATES, len(x) - 1)):
        other = likeness.argmax(axis=1)
        likeness[range(len(x)), other] = -np.inf
        same, shown = np.abs(x - x[other]).max(axis=3) <= _SAME, edges | edges[other]
        agreeing = (same & shown).sum(axis=(1, 2))
        is_match = (agreeing >= _FEWEST_EDGES) & (agreeing >= 0.6 * shown.sum(axis=(1, 2)))
        is_match |= (x == x[other]).all(axis=(1, 2, 3)) & shown.any(axis=(1, 2))
        pairs.append([np.flatnonzero(is_match), other[is_match]])
    return np.hstack([np.zeros((2, 0), int), *pairs])


def _bursts(thumbnails: np.ndarray, times: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(2, M) pairs within a class, of one scene or of one moment."""
    pairs = [np.zeros((2, 0), int)]
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        for x in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
            pairs.append(x[_same_scene(thumbnails[x])])
        rows = rows[np.argsort(times[rows])]
        pairs.append(np.stack([rows[:-1], rows[1:]])[:, np.diff(times[rows]) <= _SECONDS])
    return np.hstack(pairs)


def find(images: image_set.ImageSet, rules: image_io.PixelRules, side: int = _DRAFT_SIDE) -> Found:
    """An image that cannot be read is like no other. One with no class is in no burst."""

    def glance(raw: image_io.Raw) -> tuple[np.ndarray, np.ndarray, float]:
        taken, image = time_taken(raw), image_io.shown(raw, rules, side=side)
        return _shrunk(image, Image.Resampling.BOX), _shrunk(image), taken

    count, errors = len(images), []
    (sharp, smooth), times = np.zeros((2, count, SIDE, SIDE, 3), np.uint8), np.full(count, np.nan)
    for row, result in enumerate(_decoded(images, glance)):
        errors.append(result if isinstance(result, str) else None)
        if not isinstance(result, str):
            sharp[row], smooth[row], times[row] = result
    rows = np.flatnonzero(images.labels >= 0)
    bursts = partition.linked(rows[_bursts(sharp[rows], times[rows], images.labels[rows])], count)
    rows = np.flatnonzero([error is None for error in errors])
    copies = partition.linked(rows[_copies(smooth[rows])], count) if len(rows) else np.arange(count)
    wholes = np.array([boxes.split(ref.name)[0] for ref in images.refs], object)
    return Found(copies, bursts, partition.merged(copies, bursts, wholes), smooth, errors)
