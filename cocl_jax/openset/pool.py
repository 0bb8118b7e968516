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
from cocl_jax.openset.heads import HeldOut
from cocl_jax.support import partition

_NEIGHBORS, _CLOSEST, _STEPS, _TURNS = 10, 4, 30, 5
_GOES_ON = 0.8  # the chance that a walk in search of a label takes another step
_SMOOTHING, _SCORE_WEIGHT = 0.95, 0.35  # of the head's own scores, along the graph
_STRANGE, _FAMILIAR = 0.15, 0.5  # p-values
_FALSE_DISCOVERIES = 0.3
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
    strange: np.ndarray  # (N, folds + 1): with each fold's labels hidden, and then with none
    familiar: np.ndarray  # likewise
    clusters: np.ndarray  # small ones, of the rows that were found odd, and otherwise -1
    is_shifted: np.ndarray  # odd, but as if known classes were seen in another light

    @property
    def is_stranger(self) -> np.ndarray:
        return self.strange[:, -1]

    @property
    def is_familiar(self) -> np.ndarray:
        return self.familiar[:, -1]


def _walks(similarities: np.ndarray) -> Any:
    """The chances of stepping from each node to each other. It clears the diagonal."""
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


def _allowances(values: np.ndarray, spies: HeldOut, counts: np.ndarray) -> np.ndarray:
    """What is usual for each class. One that is common only in the pool is far from its labels."""
    units = partition.groups_by_class(spies.labels, spies.groups, len(counts))
    sizes = np.maximum(np.bincount(spies.labels, minlength=len(counts)), 1)
    means = np.bincount(spies.labels, values, len(counts)) / sizes
    by_size = p_values.allowances(values, spies.labels, counts, units)
    by_size += np.average(means - by_size, weights=units)
    noise = np.var(values - means[spies.labels]) / np.maximum(units, 1) + 1e-12
    # A class keeps its own mean as far as that stands out from the noise.
    own = np.where(units > 0, means - by_size, 0)
    return by_size + own**3 / (own**2 + noise)


def _p_values(
    of_pool: np.ndarray, best: np.ndarray, of_spies: np.ndarray, spies: HeldOut, counts: np.ndarray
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
    if len(np.unique(own[has_partner])) < min(3, len(means)) and has_partner.mean() < 0.6:
        return np.zeros(len(centres), bool)  # one such pair may be chance
    return has_partner | (moves @ unit(moves[has_partner].sum(axis=0)) > _SAME_WAY)


def _in_clumps(is_odd: np.ndarray, clusters: np.ndarray, closest: np.ndarray) -> np.ndarray:
    """Strangers are each other's closest neighbours. The odd members of a known class are not."""
    shares = (is_odd[closest] & (closest >= 0)).mean(axis=1)
    sums, sizes = (np.bincount(clusters + 1, is_odd * x)[clusters + 1] for x in (shares, 1))
    return is_odd & (sizes > 2) & (sums > sizes / 2)


def sort(
    unlabeled: np.ndarray,
    features: np.ndarray,
    labels: np.ndarray,
    masks: Sequence[np.ndarray],
    head: Discriminant,
    unseen: HeldOut,
) -> Findings:
    """`head` is fitted on `features` and `labels`, and `unseen` is from the folds in `masks`."""
    from scipy.special import ndtri

    counts, nodes = np.bincount(labels), np.arange(len(labels))
    if len(nodes) > _LABELED_NODES:
        nodes = partition.rows_of_each_class(labels, max(3, _LABELED_NODES // len(counts)))
    unseen = unseen._replace(scores=-unseen.logits.max(axis=1))
    reference = p_values.fit(unseen.scores, unseen.logits, unseen.labels, counts, unseen.groups)
    spies = HeldOut(*(column[np.isin(unseen.rows, nodes)] for column in unseen))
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

    turns, closest = min(_TURNS, len(masks)), np.zeros((len(unlabeled), _CLOSEST), int)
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
            found = _evidence(_walks(similarities := z @ z.T), len(shown), scores)
            if not turn:
                ends = np.argpartition(-similarities[len(fixed) :], _CLOSEST)[:, :_CLOSEST]
                closest[rows] = np.append(np.full(len(fixed), -1), rows)[ends]
            of_spies[:, sent], of_pool[:, rows, turn] = np.hsplit(found, [sent.sum()])
    p = _p_values(of_pool, best, of_spies, spies, counts)
    p = p[:, np.append(np.arange(len(masks)) % turns, -1)]
    clusters, is_shifted = np.full(len(best), -1), np.zeros(len(best), bool)
    if len(rows := order[(is_odd := _discovered(p))[order].any(axis=1)]) > 1:
        clusters[rows], centres = _clustered(unlabeled, rows, head)
        is_shifted[rows] = _shifted(centres, head.means)[clusters[rows]]
        is_shifted[rows] |= is_shifted[rows].mean() > 1 / 3  # then the rest cannot be trusted
    strange = np.stack([_in_clumps(x & ~is_shifted, clusters, closest) for x in is_odd.T], axis=1)
    # A held-out row must not be judged with the help of its own near-copy.
    familiar = (p > _FAMILIAR) & (nearest[:, None] != np.arange(len(masks) + 1))
    return Findings(best, strange, familiar, clusters, is_shifted)


def extras(unlabeled: np.ndarray, found: Findings) -> list[Extra]:
    """What each fold's head learns from, and then the final head."""
    order = np.random.default_rng(0).permutation(len(unlabeled))
    each = max(1, min(_MOST_JOINING_A_CLASS, _MOST_JOINING // len(np.unique(found.labels))))

    def extra(strange: np.ndarray, familiar: np.ndarray) -> Extra:
        joining, odd = np.flatnonzero(familiar), order[strange[order]][:_MOST_STRANGERS]
        if len(joining):
            joining = joining[partition.rows_of_each_class(found.labels[joining], each)]
        return Extra(unlabeled, joining, found.labels[joining], odd, found.clusters[odd])

    return [*map(extra, found.strange.T, found.familiar.T)]
