"""What follows from `class_counts`, the (K,) numbers of training images in each class."""

import numpy as np
from numpy.typing import ArrayLike


def long_tailed_counts(largest: int, num_classes: int, imbalance: float) -> np.ndarray:
    """(K,) class sizes that fall exponentially from `largest` to `largest / imbalance`.

    >>> int(long_tailed_counts(5000, 10, 100).sum())
    12406
    """
    last = max(num_classes - 1, 1)
    return np.array([int(largest * (1 / imbalance) ** (c / last)) for c in range(num_classes)])


def drawn_counts(class_counts: ArrayLike, balance: float) -> np.ndarray:
    """(K,) class sizes in an epoch with repeats: unchanged at `balance` 0, and all equal at 1.

    >>> drawn_counts([400, 100, 4], 0.5).tolist()
    [400, 200, 40]
    """
    counts = np.asarray(class_counts)
    return np.rint(counts * (counts.max() / counts) ** balance).astype(int) if balance else counts


def by_falling_count(class_counts: ArrayLike) -> np.ndarray:
    """(K,) labels from the commonest class to the rarest; ties go by label."""
    return np.argsort(-np.asarray(class_counts, dtype=np.float64), kind="stable")


def head_classes(class_counts: ArrayLike, share: float = 0.4) -> np.ndarray:
    """The labels of the commonest `share` of the classes, in rising order.

    >>> head_classes([5, 90, 20, 70, 1]).tolist()
    [1, 3]
    """
    order = by_falling_count(class_counts)
    return np.sort(order[: round(share * len(order))])


def tail_classes(class_counts: ArrayLike, share: float = 0.4) -> np.ndarray:
    """The labels of the rarest `share` of the classes, in rising order: that of the prototypes.

    >>> tail_classes([5, 90, 20, 70, 1]).tolist()
    [0, 4]
    """
    order = by_falling_count(class_counts)
    return np.sort(order[len(order) - round(share * len(order)) :])


def accuracy_groups(class_counts: ArrayLike) -> dict[str, np.ndarray]:
    """(K,) masks of the head, medium and tail classes, as accuracy is reported (not as trained).

    >>> accuracy_groups([90, 20, 5, 1])["tail"].tolist()
    [False, False, False, True]
    """
    counts = np.asarray(class_counts)
    if len(counts) <= 100:
        falling = np.sort(counts)[::-1]
        many, few = falling[int(0.34 * len(counts))], falling[int(0.67 * len(counts))]
    else:
        many, few = 100, 20
    head, tail = counts > many, counts < few
    if len(counts) <= 100 and counts.max() >= 2 * counts.min():  # too few classes, or ties
        head = head if head.any() else counts == counts.max()
        tail = tail if tail.any() else counts == counts.min()
    return {"head": head, "medium": ~head & ~tail, "tail": tail}
