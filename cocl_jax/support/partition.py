"""Groups of rows: how they are formed, and how they are dealt into parts."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array, csgraph


def by_group(
    labels: np.ndarray, groups: np.ndarray, fractions: Sequence[float], seed: int = 0
) -> np.ndarray:
    """Each row's part. A group may hold several classes, and is never parted.

    Those with a large share of a class go first, each to where its classes are least filled.
    """
    _, group_of = np.unique(groups, return_inverse=True)
    sizes, rng = np.bincount(labels), np.random.default_rng(seed)
    (owners, classes), counts = np.unique([group_of, labels], axis=1, return_counts=True)
    shares, starts = counts / sizes[classes], np.searchsorted(owners, range(owners[-1] + 2))
    largest = np.maximum.reduceat(shares, starts[:-1])
    filled, parts = np.zeros((len(fractions), len(sizes))), np.zeros(len(largest), int)
    room, jitter = np.array(fractions), 1e-9 * rng.random(filled.shape)  # no part wins every tie
    for group in np.lexsort((rng.random(len(largest)), -largest)).tolist():
        span = slice(starts[group], starts[group + 1])
        own, share = classes[span], shares[span]
        fullness = (filled.take(own, axis=1) + jitter.take(own, axis=1) + share / 2) @ share / room
        parts[group] = fullness.argmin()
        filled[parts[group]][own] += share
    return parts[group_of]


def groups_by_class(labels: np.ndarray, groups: np.ndarray | None, size: int) -> np.ndarray:
    """(size,): how many groups each class lies in. With no groups, each row is one."""
    if groups is not None:
        labels = np.unique([labels, groups], axis=1)[0]
    return np.bincount(labels, minlength=size)


def linked(pairs: np.ndarray, count: int) -> np.ndarray:
    """(count,) group numbers, from (2, M) pairs of rows that belong together."""
    links = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def merged(*groupings: np.ndarray) -> np.ndarray:
    """Group numbers under which rows are together if any of the groupings has them so."""
    rows, pairs = np.arange(len(groupings[0])), []
    for groups in groupings:
        _, firsts, own = np.unique(groups, return_index=True, return_inverse=True)
        pairs.append([rows, firsts[own]])
    return linked(np.hstack(pairs), len(rows))


def by_class(values: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(values[order], np.cumsum(np.bincount(labels))[:-1])


def rows_of_each_class(labels: np.ndarray, count: int) -> np.ndarray:
    """A fixed sample of up to `count` rows of each class."""
    order = np.random.default_rng(0).permutation(len(labels))
    return np.concatenate([order[labels[order] == c][:count] for c in np.unique(labels)])
