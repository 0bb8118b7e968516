"""Takes a head to a new camera or light, from that site's photos and a few labels."""

import numpy as np
from scipy.special import ndtri

from cocl_jax.openset import constants, folds, heads
from cocl_jax.openset.discriminant import Discriminant, unit
from cocl_jax.openset.p_values import Reference

STRANGER, UNLABELED = -1, -2  # beside the classes, as labels
_ROUNDS = 5
_FEWEST = 3  # photos, for a mean


def _best_fits(head: Discriminant, x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The labelled rows and the half that fit a class best, and their classes."""
    logits = head(x)[:, : len(head.means)]
    fits = logits.max(axis=1)
    rows = np.flatnonzero((labels >= 0) | (fits >= np.median(fits)))
    return rows, np.where(labels >= 0, labels, logits.argmax(axis=1))[rows]


def _nearest_asked(head: Discriminant, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    z, asked = unit(head.whitened(x)), np.flatnonzero(labels != UNLABELED)
    return asked[(z @ z[asked].T).argmax(axis=1)]


def around_strangers(head: Discriminant, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each stranger, the mean of the rows that are nearer to it than to another label."""
    strangers = np.flatnonzero(labels == STRANGER)
    nearest = _nearest_asked(head, x, labels) if len(strangers) else strangers
    means = [x[nearest == row].mean(axis=0) for row in np.intersect1d(strangers, nearest)]
    return np.vstack([x[:0], *means])


def common_move(head: Discriminant, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(D,): how far all the classes have moved at the site."""
    move = np.zeros(x.shape[1], x.dtype)
    if STRANGER in labels:
        is_known = labels[_nearest_asked(head, x, labels)] != STRANGER
        x, labels = x[is_known], labels[is_known]  # a stranger's neighbours say nothing of them
    for _ in range(_ROUNDS if len(x) else 0):
        rows, classes = _best_fits(head, x - move, labels)
        weights = 1 / (np.bincount(classes)[classes] + constants.MOVE_PRIOR)
        moves = x[rows] - head.mean - head.raw_means[classes]
        move = np.average(moves, axis=0, weights=weights).astype(x.dtype)
    return move


def moves_alike(head: Discriminant, x: np.ndarray) -> bool:
    """A new light moves the classes the same way, and keeps them apart. Strangers do neither."""
    move = common_move(head, x, labels := np.full(len(x), UNLABELED))
    rows, classes = _best_fits(head, x - move, labels)
    if len(present := np.flatnonzero(np.bincount(classes) >= _FEWEST)) < 2:
        return False
    centres = np.stack([x[rows[classes == label]].mean(axis=0) for label in present])
    moves = unit((centres - head.mean - head.raw_means[present]) / head.deviation)
    agreement = (moves @ moves.T)[np.triu_indices(len(present), 1)].mean()
    before, after = head.means[present], head.whitened(centres - move)
    before = before - before.mean(axis=0)
    kept = (before * after).sum() / np.square(before).sum()
    return agreement > constants.SAME_WAY and kept > constants.KEEPS_APART


def has_moved(head: Discriminant, x: np.ndarray, labels: np.ndarray, p: np.ndarray) -> bool:
    """Whether the camera or light is another. `p` has the rows' p-values by the old model."""
    if (count := (labels >= 0).sum()) < _FEWEST:
        return moves_alike(head, x)
    normal_scores = -ndtri(p[labels >= 0].clip(0.005, 0.995))
    return normal_scores.mean() * count**0.5 > constants.MOVE_DEVIATIONS


def select(head: Discriminant, x: np.ndarray, count: int) -> np.ndarray:
    """The rows nearest to the centres of k-means: up to `count`, and no two of one scene."""
    from sklearn.cluster import KMeans

    rows = np.unique(folds.scenes(x, head))
    move = common_move(head, x[rows], np.full(len(rows), UNLABELED))
    z = unit(head.whitened(x[rows] - move))
    clusters = KMeans(min(count, len(rows)), n_init=3, random_state=0).fit(z)
    return rows[np.unique(clusters.transform(z).argmin(axis=0))]


def at_site(reference: Reference, held_out: heads.HeldOut, is_of_site: np.ndarray) -> Reference:
    """The site's few scores give no quantile. The others are moved to their mean and deviation."""
    scores = reference.nonconformity(held_out.scores, held_out.logits)
    new, old, labels = scores[is_of_site], scores[~is_of_site], held_out.labels[~is_of_site]
    if min(len(new), len(old)) < _FEWEST:
        return reference
    weights = 1 / np.bincount(labels)[labels]
    mean, deviation = np.average(old, weights=weights), np.cov(old, aweights=weights) ** 0.5
    scale = np.clip(new.std(ddof=1) / deviation, 1, constants.MOST_STRETCH)
    site_mean = new.mean() + constants.SITE_MARGIN * scale * deviation / len(new) ** 0.5
    knots = site_mean + scale * (reference.knots - mean)
    return reference._replace(knots=knots.astype(reference.knots.dtype))
