"""Measures what is lost without each tuned constant of `cocl_jax.openset`.

python -m benchmarks.constants TASK ... [--draws 4] [--names SHRINKAGE ...]

Only the tasks' training photos are used. Each draw takes a sixth of the larger classes, or one, as
strangers, cuts the rest to a long tail, and deals what is left over into a pool and the judges.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from sklearn.metrics import homogeneity_score

from benchmarks import field
from cocl_jax import OpenSetClassifier
from cocl_jax.openset import constants, findings, folds
from cocl_jax.reports.tables import Table


class Draw(NamedTuple):
    train: tuple[np.ndarray, np.ndarray, np.ndarray]
    known: np.ndarray
    labels: np.ndarray
    unknown: np.ndarray
    number: int


def drawn(x: np.ndarray, labels: np.ndarray, number: int) -> Draw:
    rng, sizes = np.random.default_rng(number), np.bincount(labels)
    members = [rng.permutation(np.flatnonzero(labels == c)) for c in np.flatnonzero(sizes >= 16)]
    members.sort(key=lambda rows: -len(rows) * rng.uniform(0.2, 1))
    unknown = [members.pop(number % 3)[:120] for _ in range(max(1, len(members) // 6))]
    wanted = np.geomspace(150, 8, len(members)).astype(int)
    cuts = [min(n, len(rows) // 2) for rows, n in zip(members, wanted, strict=True)]
    train = [rows[:n] for rows, n in zip(members, cuts, strict=True)]
    test = [rows[n : n + 70] for rows, n in zip(members, cuts, strict=True)]
    own, truth = (np.repeat(range(len(members)), [*map(len, part)]) for part in (train, test))
    features, known = x[np.concatenate(train)], x[np.concatenate(test)]
    groups = folds.groups_of(features, own, None)
    return Draw((features, own, groups), known, truth, x[np.concatenate(unknown)], number)


def plain(draw: Draw) -> list[float]:
    """accuracy / AUROC / accepted / stopped / the two rarest accepted"""
    return field.judged(OpenSetClassifier().fit(*draw.train), *draw[1:4])


def _with_pool(draw: Draw, has_strangers: bool) -> list[float]:
    a, b = field.halves((draw.known, draw.unknown), draw.number)
    pool = np.vstack([draw.known[~a], draw.unknown[~b & has_strangers]])
    model = OpenSetClassifier().fit(*draw.train, unlabeled=pool)
    return field.judged(model, draw.known[a], draw.labels[a], draw.unknown[b])


def pool(draw: Draw) -> list[float]:
    """the same with strangers in a pool; then AUROC / accepted with none in it"""
    return _with_pool(draw, True) + _with_pool(draw, False)[1:3]


def review(draw: Draw) -> list[float]:
    """precision at k on 5% wrong labels / the clusters' homogeneity"""
    (x, labels, groups), rng = draw.train, np.random.default_rng(draw.number)
    wrong, classes = rng.permutation(len(labels))[: len(labels) // 20], labels.max() + 1
    given = labels.copy()
    given[wrong] = (labels[wrong] + rng.integers(1, classes, len(wrong))) % classes
    margins = np.nan_to_num(findings.doubts(x, given, groups).margins, nan=-np.inf)
    found = np.isin(np.argsort(-margins)[: len(wrong)], wrong).mean()
    purity = homogeneity_score(draw.labels, findings.clusters(draw.known, x, labels))
    return [100 * found, 100 * purity]


# For each trial, the constants that bear on it, with the values that turn them off.
NEUTRAL: dict[Any, dict[str, float]] = {
    plain: {"COSINE_SCALE": 1, "DISTANCE_WEIGHT": 0, "SHRINKAGE": 0.01, "RADIUS": 100},
    pool: {"OUTLIER_WEIGHT": 0, "NEIGHBORS": 3, "SCORE_SMOOTHING": 0},
    review: {"CLUSTER_TIGHTNESS": 1, "SET_ASIDE": 0, "SECOND_OPINION": 1, "FEW_IMAGES_DOUBT": 0},
}
NEUTRAL[plain] |= {"LOOK_ALIKE": 0, "HALF_WEIGHT_GROUPS": 1e-6}
NEUTRAL[plain] |= {"OWN_MEAN": 0, "STANDARD_ERRORS": 0}
NEUTRAL[pool] |= {"SCORE_WEIGHT": 0, "FAMILIAR": 1, "FALSE_DISCOVERIES": 1}
NEUTRAL[pool] |= {"CLUSTER_SIZE": 1000, "CLUMPING": -1, "WALK_GOES_ON": 1, "RARE": 0}


def tables(rows: list[tuple[np.ndarray, np.ndarray]], count: int, names: Any) -> Iterator[Table]:
    def mean(trial: Any, **values: float) -> str:
        with mock.patch.dict(vars(constants), values):
            found = [trial(drawn(*task, number)) for task in rows for number in range(count)]
        return " / ".join(f"{x:.1f}" for x in np.mean(found, axis=0))

    for trial, neutral in NEUTRAL.items():
        if chosen := {name: x for name, x in neutral.items() if not names or name in names}:
            cells = [[f"{name} = {x:g}", mean(trial, **{name: x})] for name, x in chosen.items()]
            yield Table(trial.__name__, ["", trial.__doc__], [["as shipped", mean(trial)], *cells])


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.constants", description=__doc__)
    parser.add_argument("tasks", nargs="+", type=Path)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--names", nargs="+")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [field.Task(x, "photos:fast", Path(scratch)).train[:2] for x in options.tasks]
    for table in tables(rows, options.draws, options.names):
        print(table.as_markdown(), end="\n\n", flush=True)
