"""Sorts unlabelled rows into those of a known class, strangers, and those that are in doubt.

One photo of a new species is seldom odd enough to reject. But photos of that species have each
other as neighbours, where photos of a known class have labelled ones too. So a random walk on the
graph of nearest neighbours takes longer to reach a label from them. How long is too long, the
held-out rows tell, whose labels are hidden in turn (Liu et al., ICML 2002).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import ndtri

from cocl_jax.openset import adaptation, constants, discriminant, folds, p_values
from cocl_jax.openset.discriminant import Discriminant, Extra, blocks, unit
from cocl_jax.openset.heads import HeldOut, Labelled
from cocl_jax.support import partition

# Limits to time and memory. A larger pool is dealt into several graphs.
_UNLABELED_NODES, _LABELED_NODES = 1500, 2000
_STEPS, _TURNS = 30, 5
_MOST_CLUSTERS, _MOST_STRANGERS = 512, 3000
_MOST_JOINING, _MOST_JOINING_A_CLASS = 5000, 100
_CLOSEST = 4


class _Known(NamedTuple):
    features: np.ndarray
    labels: np.ndarray
    folds: np.ndarray  # the fold in which each row is held out, or -1
    head: Discriminant  # fitted on them all
    held_out: HeldOut


class Findings(NamedTuple):
    """Each array has a row for each unlabelled one."""

    labels: np.ndarray  # the best known class
    strange: np.ndarray  # (N, folds + 1): with each fold's labels hidden, and then with none
    familiar: np.ndarray  # likewise
    clusters: np.ndarray  # small ones, of the rows that were found odd, and otherwise -1
    is_shifted: np.ndarray  # odd, but as if known classes were seen in another light
    counts: np.ndarray  # whether it stands for its scene, and so is learnt from

    @property
    def is_stranger(self) -> np.ndarray:
        return self.strange[:, -1]

    @property
    def is_familiar(self) -> np.ndarray:
        return self.familiar[:, -1]


class _Evidence(NamedTuple):
    """The first axis is how far a row is from a label, and then its smoothed score."""

    of_pool: np.ndarray  # (2, N, turns)
    of_held_out: np.ndarray  # (2, M)
    closest: np.ndarray  # (N, _CLOSEST) rows of the pool, or -1 for a labelled one
    best: np.ndarray  # (N,): the class, by the head alone
    is_accepted: np.ndarray  # likewise


def _shuffled(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


# Step 1: how odd each row is, by its place in the graph.


def _walk(similarities: np.ndarray, labelled: int, scores: np.ndarray) -> np.ndarray:
    """The evidence for each node but the first few, which are `labelled`."""
    count = len(similarities)
    k = min(constants.NEIGHBORS, count - 1)
    ends = np.argpartition(similarities, -k, axis=1)[:, -k:].ravel()
    starts = np.arange(count).repeat(k)
    links: Any = sparse.csr_array((np.ones(count * k, "f"), (starts, ends)), (count, count))
    links = links + links.T
    chances = (sparse.diags_array(1 / links.sum(axis=1)) @ links)[labelled:]
    onwards, to_labels = chances[:, labelled:], chances[:, :labelled].sum(axis=1)
    reached, smoothed = np.zeros_like(scores), scores
    for _ in range(_STEPS):
        reached = constants.WALK_GOES_ON * (to_labels + onwards @ reached)
        smoothed = scores + constants.SCORE_SMOOTHING * (onwards @ smoothed - scores)
    return np.stack([-np.log(reached + 0.01), smoothed])


def _evidence(pool: np.ndarray, known: _Known, nodes: np.ndarray, turns: int) -> _Evidence:
    """`nodes` are the labelled rows in the graph. Each turn hides the labels of some folds."""
    features, labels, fold_of, head, held_out = known
    counts, logits = np.bincount(labels), held_out.logits
    plain = p_values.Scores(-logits.max(axis=1), logits, held_out.labels, counts, held_out.groups)
    reference = p_values.fit(plain)

    def normal_scores(logits: np.ndarray) -> np.ndarray:
        return -ndtri(reference.p_value(-logits.max(axis=1), logits).clip(0.003, 0.997))

    parts = np.array_split(_shuffled(len(pool)), -(-len(pool) // _UNLABELED_NODES))
    best, scores = np.zeros(len(pool), int), np.zeros(len(pool), np.float32)
    for block in blocks(len(pool)):
        own = head(pool[block])[:, : len(counts)]
        best[block], scores[block] = own.argmax(axis=1), normal_scores(own)
    of_pool, of_held_out = np.zeros((2, len(pool), turns)), np.zeros((2, len(logits)))
    closest = np.zeros((len(pool), _CLOSEST), int)

    def take_turn(turn: int) -> None:
        is_hidden = (fold_of >= 0) & (fold_of % turns == turn)
        is_hidden &= (np.bincount(labels[is_hidden], minlength=len(counts)) < counts)[labels]
        # The hidden rows stay out of the whitening too, which would draw them to their class.
        whitened = discriminant.fit(features[~is_hidden], labels[~is_hidden]).whitened
        is_sent = fold_of[held_out.rows] % turns == turn
        shown = np.setdiff1d(nodes, held_out.rows[is_sent])
        of_sent = normal_scores(logits[is_sent])
        fixed = unit(whitened(features[np.append(shown, held_out.rows[is_sent])]))

        def walk_among(rows: np.ndarray) -> np.ndarray:
            z = np.vstack([fixed, unit(whitened(pool[rows]))])
            similarities = z @ z.T
            np.fill_diagonal(similarities, -np.inf)
            found = _walk(similarities, len(shown), np.append(of_sent, scores[rows]))
            of_pool[:, rows, turn] = found[:, len(of_sent) :]
            if not turn:
                ends = np.argpartition(-similarities[len(fixed) :], _CLOSEST)[:, :_CLOSEST]
                closest[rows] = np.append(np.full(len(fixed), -1), rows)[ends]
            return found[:, : len(of_sent)]

        of_held_out[:, is_sent] = folds.each(walk_among, parts, _UNLABELED_NODES)[-1]

    for turn in range(turns):
        take_turn(turn)
    return _Evidence(of_pool, of_held_out, closest, best, scores < ndtri(0.95))


# Step 2: p-values, against the held-out rows.


def _p_values(evidence: _Evidence, known: _Known) -> np.ndarray:
    """(N, turns + 1): in each turn, and then from the turns' mean evidence."""
    held_out, counts = known.held_out, np.bincount(known.labels)
    sizes = np.bincount(held_out.labels)[held_out.labels]
    units = partition.groups_by_class(held_out.labels, held_out.groups, len(counts))
    usual, new = 0.0, 0.0
    for kind, weight in enumerate((1, constants.SCORE_WEIGHT)):
        allowances = p_values.allowances(evidence.of_held_out[kind], held_out.labels, counts, units)
        own = evidence.of_held_out[kind] - allowances[held_out.logits.argmax(axis=1)]
        scale = weight / (np.cov(own, aweights=1 / sizes, ddof=0) ** 0.5 + 1e-6)
        usual += scale * own
        new += scale * (evidence.of_pool[kind] - allowances[evidence.best, None])
    order = np.argsort(usual)
    ranks = np.searchsorted(np.sort(usual), np.c_[new, np.mean(new, axis=1)])
    below = np.append(0, np.cumsum(1 / (sizes[order] + constants.HALF_WEIGHT_GROUPS)))
    above = 1 - below[ranks] / below[-1]
    return (len(order) * above + 1) / (len(order) + 1)


# Step 3: which of the odd rows are strangers.


def _clustered(x: np.ndarray, rows: np.ndarray, head: Discriminant) -> np.ndarray:
    """These rows' small clusters, by Ward's method."""
    z, rest = head.whitened(x[rows[:_MOST_STRANGERS]]), rows[_MOST_STRANGERS:]
    tree = linkage(np.sqrt(2 * discriminant.cosine_distances(z)), "ward")
    count = np.clip(len(z) // constants.CLUSTER_SIZE, 1, _MOST_CLUSTERS)
    own = fcluster(tree, count, "maxclust") - 1
    centres = unit(discriminant.class_means(z, own))
    others = [(head.whitened(x[rest[b]]) @ centres.T).argmax(axis=1) for b in blocks(len(rest))]
    return np.concatenate([own, *others])


def _in_clumps(is_odd: np.ndarray, clusters: np.ndarray, closest: np.ndarray) -> np.ndarray:
    """Strangers are each other's closest neighbours. The odd members of a known class are not."""
    shares = (is_odd[closest] & (closest >= 0)).mean(axis=1)
    sizes = np.bincount(clusters + 1, is_odd)[clusters + 1]
    sums = np.bincount(clusters + 1, is_odd * shares)[clusters + 1]
    return is_odd & (sizes > 2) & (sums > constants.CLUMPING * sizes)


def _strangers(pool: np.ndarray, p: np.ndarray, evidence: _Evidence, known: _Known) -> tuple:
    """The fields `strange`, `clusters` and `is_shifted`."""
    from scipy.stats import false_discovery_control

    # Benjamini and Hochberg's test, so that a pool with no strangers gives none.
    is_odd = false_discovery_control(p.clip(0, 1)) <= constants.FALSE_DISCOVERIES
    clusters, is_shifted = np.full(len(pool), -1), np.zeros(len(pool), bool)
    order = _shuffled(len(pool))
    rows = order[is_odd[order].any(axis=1)]
    if len(rows) > 1:
        clusters[rows] = _clustered(pool, rows, known.head)
        is_shifted[rows] = adaptation.moves_alike(known.head, pool[rows[:_MOST_STRANGERS]])
    strange = np.stack([_in_clumps(x & ~is_shifted, clusters, evidence.closest) for x in is_odd.T])
    # A rare class's few labels may miss a whole part of it. It keeps what the head accepts.
    best = evidence.best
    shares = np.bincount(best, strange[-1])[best] / np.bincount(best)[best]
    is_rare = np.bincount(known.labels)[best] < constants.RARE
    is_kept = is_rare & evidence.is_accepted & (shares < constants.RARE_SHARE)
    return (strange & ~is_kept).T, clusters, is_shifted


def _sorted(pool: np.ndarray, known: _Known) -> Findings:
    classes, count = len(known.head.means), known.folds.max() + 1
    nodes = np.arange(len(known.labels))
    if len(nodes) > _LABELED_NODES:
        nodes = partition.rows_of_each_class(known.labels, max(3, _LABELED_NODES // classes))
    known = known._replace(held_out=known.held_out.take(np.isin(known.held_out.rows, nodes)))
    labelled = unit(known.head.whitened(known.features[nodes]))
    # One product then gives a row's likeness to each labelled one, where whitening it takes two.
    likeness = known.head._replace(whitening=known.head.whitening @ labelled.T).whitened
    nearest = nodes[np.concatenate([likeness(pool[b]).argmax(axis=1) for b in blocks(len(pool))])]
    turns = min(_TURNS, count)
    evidence = _evidence(pool, known, nodes, turns)
    p = _p_values(evidence, known)[:, np.append(np.arange(count) % turns, -1)]
    strange, clusters, is_shifted = _strangers(pool, p, evidence, known)
    # Step 4: the familiar rows. A held-out row must not be judged with the help of its near-copy.
    familiar = (p > constants.FAMILIAR) & (known.folds[nearest, None] != np.arange(count + 1))
    counts = np.ones(len(pool), bool)
    return Findings(evidence.best, strange, familiar, clusters, is_shifted, counts)


def sort(pool: np.ndarray, rows: Labelled, head: Discriminant, held_out: HeldOut) -> Findings:
    """`head` and `held_out` are from `heads.with_folds`. A burst gets its first frame's finding."""
    masks = folds.split(rows.labels, rows.groups)
    known = _Known(*rows[:2], np.select(masks, range(len(masks)), -1), head, held_out)
    firsts, own = np.unique(folds.scenes(pool, head), return_inverse=True)
    found = _sorted(pool if len(firsts) == len(pool) else pool[firsts], known)
    counts = np.isin(np.arange(len(pool)), firsts)
    return Findings(*(column[own] for column in found))._replace(counts=counts)


def extras(pool: np.ndarray, found: Findings) -> Sequence[Extra]:
    """What each fold's head learns from, and then the final head."""
    order = _shuffled(len(pool))
    each = max(1, min(_MOST_JOINING_A_CLASS, _MOST_JOINING // len(np.unique(found.labels))))

    def extra(strange: np.ndarray, familiar: np.ndarray) -> Extra:
        joining = np.flatnonzero(familiar & found.counts)
        odd = order[(strange & found.counts)[order]][:_MOST_STRANGERS]
        if len(joining):
            joining = joining[partition.rows_of_each_class(found.labels[joining], each)]
        return Extra(pool, joining, found.labels[joining], odd, found.clusters[odd])

    return [*map(extra, found.strange.T, found.familiar.T)]
