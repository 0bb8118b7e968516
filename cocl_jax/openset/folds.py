"""Folds for a model that is cheap to fit again, with look-alikes kept together."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from threadpoolctl import threadpool_limits

from cocl_jax.openset import constants, discriminant, p_values
from cocl_jax.support import partition

_AT_ONCE = 2000
_WITHIN_A_CLASS = 2  # the squared distance between two whitened rows
_NEIGHBOR, _MANY_DIMENSIONS = 20, 16  # in fewer dimensions, distinct rows lie as near by chance
_SMALL = 10_000  # rows
_Result = TypeVar("_Result")


def look_alikes(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(N,) group numbers. A burst or a set of near-copies within a class shares one."""
    members = partition.by_class(np.arange(len(labels)), labels)
    mean = np.mean([features[rows[:_AT_ONCE]].mean(axis=0) for rows in members], axis=0)
    variances = [np.square(features[rows[:_AT_ONCE]] - mean).mean(axis=0) for rows in members]
    deviation, trees = np.sqrt(np.mean(variances, axis=0) + 1e-20), []
    for every in members:
        for rows in np.split(every, range(_AT_ONCE, len(every), _AT_ONCE)):
            if len(rows) > 1:
                distances = discriminant.cosine_distances((features[rows] - mean) / deviation)
                # Average linkage, since single linkage chains a whole dense class together.
                trees.append((rows, linkage(distances, "average"), np.median(distances)))
    groups, usual = np.arange(len(labels)), np.median([x for *_, x in trees] or [0])
    for rows, tree, own in trees:
        spread = np.average([own, usual], weights=[len(rows), constants.HALF_WEIGHT_GROUPS])
        limit = min(constants.LOOK_ALIKE, constants.LOOK_ALIKE_OF_THE_CLASS * spread)
        groups[rows] = rows[fcluster(tree, limit, "distance") - 1]
    return groups


def _tight_clusters(squares: np.ndarray, rows: np.ndarray, limit: float) -> np.ndarray:
    """For each of these rows, the first of its cluster if that is tighter than chance makes one."""
    tree = linkage(squareform(squares[np.ix_(rows, rows)], checks=False), "average")
    own = fcluster(tree, limit, "distance") - 1
    cluster_of = np.full(len(squares), -1)
    cluster_of[rows] = own
    is_own, others = own[:, None] == cluster_of, np.maximum(np.bincount(own)[own] - 1, 1)
    inside = (squares[rows] * is_own).sum(axis=1) / others
    outside = np.where(is_own, np.inf, squares[rows]).min(axis=1)
    gap = np.minimum(constants.PAIR_GAP ** (1 / others), constants.BURST_GAP)
    stands_apart = np.bincount(own, inside)[own] <= gap * np.bincount(own, outside)[own]
    return np.where(stands_apart, rows[np.unique(own, return_index=True)[1]][own], rows)


def _scenes_among(features: np.ndarray, head: Any, rows: np.ndarray) -> np.ndarray:
    x = features[rows] / features.shape[1] ** 0.5
    if isinstance(head, discriminant.Discriminant):  # normalising would draw far rows together
        z = (x - x.mean(axis=0)) / head.deviation @ head.whitening
    else:  # a whitening that was fitted on these rows would set them all equally far apart
        z = (x - x.mean(axis=0)) / (features[rows].std(axis=0) + 1e-9)
    squares = discriminant.squared_distances(z, z)
    neighbor = min(_NEIGHBOR, len(rows) // 2)
    limit = constants.NEAR_IDENTICAL * np.median(np.partition(squares, neighbor)[:, neighbor])
    limit = min(limit, _WITHIN_A_CLASS * constants.OF_A_CLASS)
    near = np.flatnonzero((squares <= limit).sum(axis=1) > 1)  # no other can join a cluster
    first = rows.copy()
    if len(near) > 1:
        first[near] = rows[_tight_clusters(squares, near, limit)]
    return first


def scenes(features: np.ndarray, head: Any = None) -> np.ndarray:
    """For each row, the first of those that are nearly identical to it, as a burst's frames are."""
    rows = np.arange(len(features))
    if features.shape[1] < _MANY_DIMENSIONS or len(features) < 3:
        return rows
    parts = np.array_split(rows, -(-len(rows) // _AT_ONCE))
    return np.concatenate(each(lambda part: _scenes_among(features, head, part), parts, _AT_ONCE))


def counted(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The rows to learn from: one of each scene, and none that lies far from every class."""
    # Less their class's mean, or a rare class would be one scene beside the others.
    means = discriminant.class_means(features, labels)
    scene_of = scenes(means[labels] - features)  # this way round, NumPy needs only one new array
    rows = np.sort(np.unique([scene_of, labels], axis=1, return_index=True)[1])
    x, y = (features, labels) if len(rows) == len(labels) else (features[rows], labels[rows])
    found, radii = discriminant.distances(x, y, discriminant.class_means(x, y))
    medians = ndimage.median(found, y, range(len(radii)))
    far = rows[found > np.maximum(radii, 1.01 * medians)[y]]  # so that no class goes whole
    is_near = discriminant.squared_distances(features[far], means) <= radii**2
    is_near[range(len(far)), labels[far]] = False  # near another class, it is only mislabelled
    rows = np.setdiff1d(rows, far[~is_near.any(axis=1)])
    return rows if len(rows) >= 2 * p_values.fewest(0.95) else np.arange(len(labels))


def groups_of(features: np.ndarray, labels: np.ndarray, photos: np.ndarray | None) -> np.ndarray:
    """Look-alikes among the photos, each of which its first image in a class stands for."""
    photos = np.arange(len(labels)) if photos is None else photos
    if len(np.unique(photos)) == len(photos):
        groups = look_alikes(features, labels)
    else:
        _, firsts, own = np.unique([photos, labels], axis=1, return_index=True, return_inverse=True)
        alike = look_alikes(features[firsts], labels[firsts])
        groups = partition.merged(alike[own.ravel()], photos)
    # In a very small set, a whole class can look alike merely beside the other classes.
    can_be_held_out = partition.groups_by_class(labels, groups, 0)[labels] > 1
    return groups if can_be_held_out.sum() >= p_values.fewest(0.95) else photos


def _held_out(labels: np.ndarray, groups: np.ndarray, count: int) -> Iterator[np.ndarray]:
    fold_of, sizes = partition.by_group(labels, groups, [1] * count), np.bincount(labels)
    for fold in range(count):
        rows = fold_of == fold
        rows &= (np.bincount(labels[rows], minlength=len(sizes)) < sizes)[labels]
        if rows.any():
            yield rows


def split(labels: np.ndarray, groups: np.ndarray | None, count: int = 0) -> list[np.ndarray]:
    """A mask of the held-out rows for each fold, with a part of each class and no group parted.

    A class that lies in one group is never held out, since the rest must know every class. If all
    classes do, the groups are ignored.
    """
    # A model fitted on fewer images scores worse, which loosens a small set's threshold.
    count = count or int(np.clip(60_000 // len(labels), 10, 30))
    grouped = [] if groups is None else [*_held_out(labels, groups, count)]
    return grouped or [*_held_out(labels, np.arange(len(labels)), count)]


def each(fit: Callable[[Any], _Result], turns: Sequence[Any], rows: int) -> list[_Result]:
    """`fit` of each turn. Small fits go side by side, since each would use its cores badly."""
    if rows > _SMALL or len(turns) < 2:
        return [*map(fit, turns)]
    with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        return [*pool.map(fit, turns)]
