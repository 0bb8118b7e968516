"""The one finder of copies and bursts, for `check`, the splits and the folds."""

import contextlib
import datetime
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image
from scipy import fft

from cocl_jax.data import boxes, image_io
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.pipeline import decoding
from cocl_jax.support import partition, progress

_SIDE = 16
_SECONDS = 2  # between two shots of a burst
_SAME = 3  # grey levels by which a pixel of one scene may differ
_EDGE = 6  # grey levels to a neighbour, from which a pixel shows something
_FEWEST_EDGES = 40
_CANDIDATES = 4
_AT_ONCE = 4096
# Saving again or resizing moves a copy's smooth thumbnail by no more than these grey levels: on
# average, at any pixel, and on average as a fraction of its own detail.
_MEAN_GAP, _LARGEST_GAP, _OF_THE_DETAIL = 2.0, 12, 0.25
_NEIGHBOURS = 10


class Found(NamedTuple):
    """The first two give each image a number, which it shares with those of its kind."""

    copies: np.ndarray  # the same picture, perhaps flipped, turned, resized or saved again
    photos: np.ndarray  # copies, the shots of a burst, and the boxes of one image
    errors: list[str | None]


def _glance(
    pixel_rules: image_io.PixelRules, side: int, raw: image_io.Raw
) -> tuple[np.ndarray, float]:
    """A sharp and a smooth thumbnail, and when it was taken."""
    taken = math.nan
    with contextlib.suppress(Exception):  # most files have no such tag, and some a damaged one
        tags = image_io.open_lazily(raw).getexif().get_ifd(ExifTags.IFD.Exif)
        moment = datetime.datetime.strptime(
            tags[ExifTags.Base.DateTimeOriginal], "%Y:%m:%d %H:%M:%S"
        )
        taken = (moment - datetime.datetime.min).total_seconds()
    image, filters = (
        image_io.shown(raw, pixel_rules, side=side),
        (Image.Resampling.BOX, Image.Resampling.BILINEAR),
    )
    return np.array([image.resize((_SIDE, _SIDE), x).convert("RGB") for x in filters]), taken


def _outlines(thumbnails: np.ndarray) -> np.ndarray:
    """The strengths of the coarsest waves, which no flip or turn changes."""
    waves = np.abs(
        fft.dctn(thumbnails.mean(axis=3, dtype="f"), axes=(1, 2), norm="ortho")[:, :4, :4]
    )
    turned = waves.swapaxes(1, 2)
    both = np.triu(np.maximum(waves, turned)) + np.tril(np.minimum(waves, turned), -1)
    return both.reshape(len(thumbnails), -1) / _SIDE


def _are_copies(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    x, found = first.astype(np.int16), np.zeros(len(first), bool)
    detail = sum(np.abs(np.diff(x, axis=axis)).mean(axis=(1, 2, 3)) for axis in (1, 2)) / 2
    for turns in range(8):
        gaps = np.abs(x - np.rot90(second[:, ::-1] if turns > 3 else second, turns, (1, 2)))
        is_near = gaps.mean(axis=(1, 2, 3)) <= np.minimum(_MEAN_GAP, _OF_THE_DETAIL * detail)
        found |= is_near & (gaps.max(axis=(1, 2, 3)) <= _LARGEST_GAP)
    return found


def _copies(thumbnails: np.ndarray) -> np.ndarray:
    """(2, M) pairs. Each image is compared with the few whose outlines are nearest."""
    from scipy.spatial import KDTree

    flat = thumbnails.reshape(len(thumbnails), -1).view(f"V{3 * _SIDE**2}").ravel()
    _, rows, exact = np.unique(flat, return_index=True, return_inverse=True)
    pairs, starts = [np.stack([np.arange(len(flat)), rows[exact]])], range(0, len(rows), _AT_ONCE)
    outlines = np.concatenate([_outlines(thumbnails[rows[n : n + _AT_ONCE]]) for n in starts])
    nearest = KDTree(outlines).query(outlines, _NEIGHBOURS + 1, distance_upper_bound=_MEAN_GAP)[1]
    first, place = np.nonzero((nearest < len(rows)) & (nearest != np.arange(len(rows))[:, None]))
    candidates = rows[np.stack([first, nearest[first, place]])]
    for some in np.split(candidates, range(_AT_ONCE, len(first), _AT_ONCE), axis=1):
        pairs.append(some[:, _are_copies(*thumbnails[some])])
    return np.hstack(pairs)


def _same_scene(thumbnails: np.ndarray) -> np.ndarray:
    """(2, M) pairs in which most of what either shows is unchanged. A blank ground is no match."""
    x = thumbnails.astype(np.int16)
    steps = [
        np.abs(np.diff(x, axis=axis, append=x.take([-1], axis))).max(axis=3) for axis in (1, 2)
    ]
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
        pairs += [
            x[_same_scene(thumbnails[x])]
            for x in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE))
        ]
        rows = rows[np.argsort(times[rows])]
        pairs.append(np.stack([rows[:-1], rows[1:]])[:, np.diff(times[rows]) <= _SECONDS])
    return np.hstack(pairs)


def find(images: ImageSet, pixel_rules: image_io.PixelRules, bursts_only: bool = False) -> Found:
    """An image that cannot be read is like no other. One with no class is in no burst."""
    pixel_rules = pixel_rules._replace(
        span=pixel_rules.span or decoding.span_of(images, pixel_rules)
    )
    glance = functools.partial(_glance, pixel_rules, _SIDE * (4 if bursts_only else 8))
    thumbnails, errors = np.zeros((2, len(images), _SIDE, _SIDE, 3), np.uint8), []
    times = np.full(len(images), np.nan)
    with (
        ThreadPoolExecutor(decoding.thread_count(0)) as pool,
        progress.bar("Looking for copies", len(images)) as bar,
    ):
        for row, result in enumerate(pool.map(decoding.attempt, images.refs, repeat(glance))):
            errors.append(result if isinstance(result, str) else None)
            if not isinstance(result, str):
                thumbnails[:, row], times[row] = result
            bar.update()
    rows, count = np.flatnonzero(images.labels >= 0), len(images)
    bursts = partition.linked(
        rows[_bursts(thumbnails[0, rows], times[rows], images.labels[rows])], count
    )
    if bursts_only or not len(rows := np.flatnonzero([error is None for error in errors])):
        return Found(np.arange(count), bursts, errors)
    copies = partition.linked(rows[_copies(thumbnails[1, rows])], count)
    wholes = np.array([boxes.split(ref.name)[0] for ref in images.refs], object)
    return Found(copies, partition.merged(copies, bursts, wholes), errors)
