"""What is worth a person's look: clusters of rejected images, and labels that may be wrong."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from cocl_jax.openset import constants, discriminant, folds
from cocl_jax.openset.discriminant import cosine_distances, unit
from cocl_jax.support import partition

_LINKED = 3000  # further images join the cluster whose centre is nearest
_USUAL_DISTANCE = 0.7  # within a class, where no training images can say


def clusters(features: np.ndarray, known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(N,) cluster numbers from 1, the largest first. Each is tighter than a known class.

    `known` and `labels` are of the training images, and may be empty.
    """
    if len(features) < 2:
        return np.ones(len(features), int)
    rows = partition.rows_of_each_class(labels, 30) if len(labels) else labels
    linked = np.random.default_rng(0).permutation(len(features))[:_LINKED]
    sample = known[rows] if len(rows) else features[linked]
    mean, deviation = sample.mean(axis=0), sample.std(axis=0) + 1e-9
    z, members = unit((features - mean) / deviation), unit((sample - mean) / deviation)
    within = [cosine_distances(members[labels[rows] == c]) for c in np.unique(labels)]
    usual = np.median([x.mean() for x in within if len(x) > 1] or [_USUAL_DISTANCE])
    tree = linkage(np.sqrt(2 * cosine_distances(z[linked])), "ward")
    # Ward's heights grow with a cluster's size, so a first cut says how large they are.
    size = len(linked) / fcluster(tree, 2 * usual**0.5, "distance").max()
    height = 2 * constants.CLUSTER_TIGHTNESS * usual * max(1, size / 3)
    own = fcluster(tree, height**0.5, "distance") - 1
    centres = unit(discriminant.class_means(z[linked], own))
    found = np.concatenate([(z[b] @ centres.T).argmax(axis=1) for b in discriminant.blocks(len(z))])
    found[linked] = own
    return np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found] + 1


class Doubts(NamedTuple):
    margins: np.ndarray  # by which another class leads the label; NaN if it could not be judged
    suggested: np.ndarray


def _judged(
    features: np.ndarray, labels: np.ndarray, masks: list[np.ndarray], trusted: np.ndarray
) -> Doubts:
    margins, suggested = np.full(len(labels), np.nan), labels.copy()
    for mask in masks:
        has_trusted = np.bincount(labels[~mask & trusted], minlength=labels.max() + 1) > 0
        fitted = ~mask & (trusted | ~has_trusted[labels])
        head, every = discriminant.fit(features[fitted], labels[fitted]), np.flatnonzero(mask)
        for rows in (every[block] for block in discriminant.blocks(len(every))):
            logits, own = head(features[rows]), (range(len(rows)), labels[rows])
            logits -= logits[own][:, None]
            logits[own] = -np.inf
            margins[rows], suggested[rows] = logits.max(axis=1), logits.argmax(axis=1)
    return Doubts(margins, suggested)


def doubts(features: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> Doubts:
    """Each image is judged by class-balanced heads that saw none of its group."""
    masks, sizes = folds.split(labels, groups, 10), np.bincount(labels)
    first = _judged(features, labels, masks, np.ones(len(labels), bool))
    # A few strays from a common class can outnumber a rare one, so judge again without them.
    strays = np.where(sizes[first.suggested] > sizes[labels], np.nan_to_num(first.margins), 0)
    trusted = strays <= max(0, np.quantile(strays, 1 - constants.SET_ASIDE))
    margins, suggested = _judged(features, labels, masks, trusted)
    # The fewer images speak for a class, the less it means that one is unlike them.
    others = np.maximum(np.bincount(labels[trusted], minlength=len(sizes))[labels] - 1, 1)
    margins = first.margins + constants.SECOND_OPINION * (margins - first.margins)
    return Doubts(margins - constants.FEW_IMAGES_DOUBT / others, suggested)
