"""Sorts unlabelled rows into those of a known class, strangers, and those that are in doubt.

One photo of a new species is seldom odd enough to reject. But photos of that species have each
other as neighbours, where photos of a known class have labelled ones too. So a random walk on the
graph of nearest neighbours takes longer to reach a label from them. How long is too long, labelled
rows tell whose label is hidden, as the spies of Liu et al. (ICML 2002) do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cocl_jax.openset import discriminant, p_values
from cocl_jax.openset.discriminant import Discriminant, Extra, blocks, unit
from cocl_jax.openset.heads import Unseen
from cocl_jax.support import partition

_NEIGHBORS, _STEPS, _TURNS = 10, 30, 5
_GOES_ON = 0.8  # the chance that a walk in search of a label takes another step
_SMOOTHING, _SCORE_WEIGHT = 0.95, 0.35  # of the head's own scores, along the graph
_STRANGE, _FAMILIAR = 0.15, 0.5  # p-values
_FALSE_DISCOVERIES = 0.5  # a known row among the outliers does little harm; a missed stranger more
_OWN_AT = 4  # groups, at which a class's own spies count as much as the others
_KEEPS_APART, _SAME_WAY = 0.4, 0.45  # see `_shifted`
_PER_PROTOTYPE, _MOST_PROTOTYPES, _MOST_STRANGERS = 6, 512, 3000
_MOST_JOINING, _MOST_JOINING_A_CLASS = 5000, 100
# A larger pool is dealt into graphs of this size, so that the time grows only with its own.
_UNLABELED_NODES, _LABELED_NODES = 1500, 2000


def _discovered(p: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg in each column, so that a pool with no strangers gives none."""
    from scipy.stats import false_discovery_control

    return (p < _STRANGE) & (false_discovery_control(p.clip(0, 1)) <= _FALSE_DISCOVERIES)


class Findings(NamedTuple):
    """Each array has a row for each unlabelled one."""

    labels: np.ndarray  # the best known class
    p_values: np.ndarray  # (N, folds + 1): with each fold's labels hidden, and then with none
    nearest_folds: np.ndarray  # the fold of the nearest labelled row
    clusters: np.ndarray  # of the rows that any fold finds strange, and otherwise -1
    is_shifted: np.ndarray  # strange, but as if known classes were seen in another light

    @property
    def is_stranger(self) -> np.ndarray:
        return _discovered(self.p_values)[:, -1] & ~self.is_shifted

    @property
    def is_familiar(self) -> np.ndarray:
        return self.p_values[:, -1] > _FAMILIAR


def _walks(similarities: np.ndarray) -> Any:
    """The chances of stepping from each node to each other."""
    from scipy import sparse

    count = len(similarities)
    np.fill_diagonal(similarities, -np.inf)
    k = min(_NEIGHBORS, count - 1)
    ends = np.argpartition(similarities, -k, axis=1)[:, -k:].ravel()
    links = sparse.csr_array(
        (np.ones(count * k, "f"), (np.arange(count).repeat(k), ends)), (count,) * 2
    )
    links = links + links.T
    return sparse.diags_array(1 / links.sum(axis=1)) @ links


def _evidence(walks: Any, labeled: int, oddness: np.ndarray) -> np.ndarray:
    """(2, N): how far each unlabelled node is from a label, and its smoothed score."""
    onwards, to_labels = walks[labeled:, labeled:], walks[labeled:, :labeled].sum(axis=1)
    reached, smoothed = np.zeros_like(oddness), oddness
    for _ in range(_STEPS):
        reached = _GOES_ON * (to_labels + onwards @ reached)
        smoothed = (1 - _SMOOTHING) * oddness + _SMOOTHING * (onwards @ smoothed)
    return np.stack([-np.log(reached + 0.01), smoothed])


def _allowances(values: np.ndarray, spies: Unseen, counts: np.ndarray) -> np.ndarray:
    """What is usual for each class. One that is common only in the pool is far from its labels."""
    by_size = p_values.fit(values, spies.logits, spies.labels, counts, spies.groups).allowances
    sizes = np.maximum(np.bincount(spies.labels, minlength=len(counts)), 1)
    means = np.bincount(spies.labels, values, len(counts)) / sizes - by_size
    units = partition.groups_by_class(spies.labels, spies.groups, len(counts))
    return by_size + units / (units + _OWN_AT) * (means - np.average(means, weights=units))


def _p_values(
    of_pool: np.ndarray, best: np.ndarray, of_spies: np.ndarray, spies: Unseen, counts: np.ndarray
) -> np.ndarray:
    """From the pool's (2, N, folds) evidence and best classes, and the spies' (2, M) evidence."""
    sizes, known, new = np.bincount(spies.labels)[spies.labels], 0.0, 0.0
    for own, others, weight in zip(of_spies, of_pool, (1, _SCORE_WEIGHT), strict=True):
        allowances = _allowances(own, spies, counts)
        own = own - allowances[spies.logits.argmax(axis=1)]
        scale = weight / (np.cov(own, aweights=1 / sizes, ddof=0) ** 0.5 + 1e-6)
        known, new = known + scale * own, new + scale * (others - allowances[best, None])
    order, new = np.argsort(known), np.c_[new, np.mean(new, axis=1)]
    below = np.append(0, np.cumsum(1 / (sizes[order] + 10)))  # as `p_values` weighs a class
    above = 1 - below[np.searchsorted(np.sort(known), new)] / below[-1]
    return (len(order) * above + 1) / (len(order) + 1)


def _clustered(
    x: np.ndarray, rows: np.ndarray, head: Discriminant
) -> tuple[np.ndarray, np.ndarray]:
    """These rows' small clusters by Ward's method, and the clusters' whitened means."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    z, rest = head.whitened(x[rows[:_MOST_STRANGERS]]), rows[_MOST_STRANGERS:]
    tree = linkage(squareform(2 - 2 * unit(z) @ unit(z).T, checks=False).clip(0) ** 0.5, "ward")
    own = fcluster(tree, np.clip(len(z) // _PER_PROTOTYPE, 1, _MOST_PROTOTYPES), "maxclust") - 1
    centres = np.stack([z[own == number].mean(axis=0) for number in range(own.max() + 1)])
    others = [(head.whitened(x[rest[b]]) @ unit(centres).T).argmax(1) for b in blocks(len(rest))]
    return np.concatenate([own, *others]), centres


def _shifted(centres: np.ndarray, means: np.ndarray) -> np.ndarray:
    """A mask of the clusters that look like known classes in another light, place or season.

    Such a change moves two classes the same way, and keeps them apart. One new class between
    two known ones is not two clusters that far apart, and two new classes do not move alike.
    """
    own = (unit(centres) @ unit(means).T).argmax(axis=1)
    products, between = centres @ means[own].T, means[own] @ means[own].T

    def of_pairs(x: np.ndarray) -> np.ndarray:
        return x.diagonal() + x.diagonal()[:, None] - x - x.T

    are_apart = (own != own[:, None]) & (of_pairs(products) > _KEEPS_APART * of_pairs(between))
    span = np.linalg.svd(means, full_matrices=False)[2][: min(len(means) - 1, means.shape[1] // 4)]
    moves = centres - means[own]
    moves = unit(moves - moves @ span.T @ span)
    has_partner = (are_apart & (moves @ moves.T > _SAME_WAY)).any(axis=1)
    return has_partner | (moves @ unit(moves[has_partner].sum(axis=0)) > _SAME_WAY)


def sort(
    unlabeled: np.ndarray,
    features: np.ndarray,
    labels: np.ndarray,
    masks: Sequence[np.ndarray],
    head: Discriminant,
    unseen: Unseen,
) -> Findings:
    """`head` is fitted on `features` and `labels`, and `unseen` is from the folds in `masks`."""
    from scipy.special import ndtri

    counts, nodes = np.bincount(labels), np.arange(len(labels))
    if len(nodes) > _LABELED_NODES:
        nodes = partition.rows_of_each_class(labels, max(3, _LABELED_NODES // len(counts)))
    unseen = unseen._replace(scores=-unseen.logits.max(axis=1))
    reference = p_values.fit(unseen.scores, unseen.logits, unseen.labels, counts, unseen.groups)
    spies = Unseen(*(column[np.isin(unseen.rows, nodes)] for column in unseen))
    folds = np.select(masks, range(len(masks)), -1)
    order = np.random.default_rng(0).permutation(len(unlabeled))
    parts = np.array_split(order, -(-len(order) // _UNLABELED_NODES))

    def oddness(logits: np.ndarray) -> np.ndarray:
        return -ndtri(reference.p_value(-logits.max(axis=1), logits).clip(0.003, 0.997))

    best, nearest, odd = (np.zeros(len(unlabeled), kind) for kind in (int, int, float))
    labeled = unit(head.whitened(features[nodes]))
    for rows in parts:
        logits = head(x := unlabeled[rows])[:, : len(counts)]
        best[rows], odd[rows] = logits.argmax(axis=1), oddness(logits)
        nearest[rows] = folds[nodes[(head.whitened(x) @ labeled.T).argmax(axis=1)]]

    turns = min(_TURNS, len(masks))
    of_pool, of_spies = np.zeros((2, len(unlabeled), turns)), np.zeros((2, len(spies.rows)))
    for turn in range(turns):
        # The spies stay out of the whitening too, which would draw them towards their class.
        is_hidden = (folds >= 0) & (folds % turns == turn)
        is_hidden &= (np.bincount(labels[is_hidden], minlength=len(counts)) < counts)[labels]
        own = discriminant.fit(features[~is_hidden], labels[~is_hidden])
        sent = (folds[spies.rows] % turns) == turn
        shown = np.setdiff1d(nodes, spies.rows[sent])
        fixed = unit(own.whitened(features[np.append(shown, spies.rows[sent])]))
        for rows in parts:
            z = np.vstack([fixed, unit(own.whitened(unlabeled[rows]))])
            scores = np.append(oddness(spies.logits[sent]), odd[rows])
            found = _evidence(_walks(z @ z.T), len(shown), scores)
            of_spies[:, sent], of_pool[:, rows, turn] = np.hsplit(found, [sent.sum()])
    p = _p_values(of_pool, best, of_spies, spies, counts)
    p = p[:, np.append(np.arange(len(masks)) % turns, -1)]
    clusters, is_shifted = np.full(len(best), -1), np.zeros(len(best), bool)
    if len(rows := order[_discovered(p)[order].any(axis=1)]) > 1:
        clusters[rows], centres = _clustered(unlabeled, rows, head)
        is_shifted[rows] = _shifted(centres, head.means)[clusters[rows]]
        is_shifted[rows] |= is_shifted[rows].mean() > 1 / 3  # then the rest cannot be trusted
    return Findings(best, p, nearest, clusters, is_shifted)


def extras(unlabeled: np.ndarray, found: Findings) -> list[Extra]:
    """What each fold's head learns from, and then the final head."""
    clusters, order = found.clusters, np.random.default_rng(0).permutation(len(unlabeled))
    is_strange = _discovered(found.p_values) & ((clusters >= 0) & ~found.is_shifted)[:, None]
    each = max(1, min(_MOST_JOINING_A_CLASS, _MOST_JOINING // len(np.unique(found.labels))))

    def extra(fold: int) -> Extra:
        # A held-out row must not be judged with the help of its own near-copy.
        joining = np.flatnonzero(
            (found.p_values[:, fold] > _FAMILIAR) & (found.nearest_folds != fold)
        )
        if len(joining):
            joining = joining[partition.rows_of_each_class(found.labels[joining], each)]
        odd = order[is_strange[order, fold]][:_MOST_STRANGERS]
        odd = odd[np.bincount(clusters[odd])[clusters[odd]] > 2]  # two alone may be chance
        return Extra(unlabeled, joining, found.labels[joining], odd, clusters[odd])

    return [*map(extra, range(found.p_values.shape[1]))]
