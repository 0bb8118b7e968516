"""Measures whether the threshold keeps its word, over fresh long-tailed draws.

python -m benchmarks.thresholds [TASK ...] [--draws 60] [--simulated 200]

Each TASK is a folder with train/, test/ and unknown/, whose photos are pooled. A draw takes two
classes as unknown, cuts the others to a long tail in random order, and tests on photos left over.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cocl_jax
from cocl_jax import detectors
from cocl_jax.data.sources.names import Sources
from cocl_jax.metrics import mean_by_class
from cocl_jax.openset import folds, heads
from cocl_jax.reports.tables import Table


class Draw(NamedTuple):
    """Class 0 is the largest."""

    train: np.ndarray
    labels: np.ndarray
    test: np.ndarray
    truth: np.ndarray
    unknown: np.ndarray


def simulated(rng: np.random.Generator, width: int = 64) -> Draw:
    """Gaussian classes that differ in spread, with rows that differ in how typical they are."""
    size = rng.integers(4, 13)
    counts = np.geomspace(rng.integers(100, 300), rng.integers(4, 11), size).astype(int)
    centres = rng.normal(0, rng.uniform(0.4, 0.8), (size + 2, width))
    logs = rng.normal(0, 0.15, (size + 2, 1)) + rng.normal(0, 0.3, width)
    spreads = np.exp(logs + rng.normal(0, 0.2, centres.shape))

    def rows(labels: np.ndarray) -> np.ndarray:
        noise = rng.normal(size=(len(labels), width)) * rng.lognormal(0, 0.2, (len(labels), 1))
        return (centres[labels] + spreads[labels] * noise).astype(np.float32)

    labels, truth = np.repeat(range(size), counts), np.repeat(range(size), 100)
    return Draw(rows(labels), labels, rows(truth), truth, rows(np.repeat([size, size + 1], 50)))


def drawn(rng: np.random.Generator, features: np.ndarray, labels: np.ndarray) -> Draw:
    members = [
        rng.permutation(np.flatnonzero(labels == c)) for c in rng.permutation(max(labels) + 1)
    ]
    caps = np.geomspace(300, 7, len(members) - 2).astype(int)
    sizes = [min(cap, len(rows) - 30) for cap, rows in zip(caps, members[2:], strict=True)]
    known = sorted(zip(sizes, members[2:], strict=True), key=lambda pair: -pair[0])
    parts = []
    for part in ([rows[:n] for n, rows in known], [rows[n : n + 100] for n, rows in known]):
        parts += [features[np.concatenate(part)], np.repeat(range(len(part)), [*map(len, part)])]
    return Draw(*parts, features[np.append(members[0][:100], members[1][:100])])


def rates(draw: Draw) -> tuple[float, float, float, float]:
    """Accepted of all classes and of the rarest 40%, unknown rejected, and the AUROC."""
    model = cocl_jax.OpenSetClassifier().fit(draw.train, draw.labels)
    accepted = 100 * mean_by_class(~model.is_unknown(draw.test), draw.truth, len(model.classes_))
    known, unknown = model.ood_score(draw.test), model.ood_score(draw.unknown)
    weights = 1 / np.bincount(draw.truth)[draw.truth]
    auroc = 100 * np.average((known[:, None] < unknown).mean(axis=1), weights=weights)
    rare = accepted[-round(0.4 * len(accepted)) :]
    return accepted.mean(), rare.mean(), 100 * model.is_unknown(draw.unknown).mean(), auroc


def estimated_range(draw: Draw) -> tuple[float, float]:
    x = draw.train
    rows = heads.Labelled(x, draw.labels, folds.look_alikes(x, draw.labels))
    found = heads.novelty_estimate(rows, x[:0], detectors.get("method"), 0.95)
    return found["auroc"]["low"], found["auroc"]["high"]


def _features(task: Path) -> tuple[np.ndarray, np.ndarray]:
    images = Sources().open(",".join(str(task / x) for x in ("train", "test", "unknown")))
    images, outputs = cocl_jax.fit(task / "train", config="photos:fast").encoder.extract(
        images, task.name
    )
    return outputs.features, images.labels


def _row(name: str, draws: Iterator[Draw]) -> list[str]:
    results = np.array([[*rates(draw), *estimated_range(draw)] for draw in draws])
    accepted, rare, rejected, auroc, low, high = results.T
    worst = np.sort(accepted)[: len(accepted) // 10]
    figures = [accepted.mean(), rare.mean(), np.quantile(accepted, 0.1), worst.mean()]
    figures += [
        rejected.mean(),
        100 * np.mean((low <= auroc) & (auroc <= high)),
        np.median(high - low),
    ]
    return [name, str(len(results)), *(f"{x:.1f}" for x in figures)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.thresholds", description=__doc__)
    parser.add_argument("tasks", nargs="*", type=Path)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--simulated", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng, table = np.random.default_rng(options.seed), []
    for task in options.tasks:
        pool = _features(task)
        table.append(_row(task.name, (drawn(rng, *pool) for _ in range(options.draws))))
    table.append(_row("simulated", (simulated(rng) for _ in range(options.simulated))))
    header = ["", "Draws", "Accepted", "Rarest 40%", "10th percentile", "Mean of the worst tenth"]
    header += ["Unknown rejected", "Coverage of the 80% interval", "Its median width"]
    print(Table("At 95% asked (%)", header, table).as_markdown())
