"""Measures what the field does to `photos`: a new camera or light, bursts, junk and drift.

python -m benchmarks.field TASK ... [--parts sites unchanged pools far spread drift] [--draws 4]

Each TASK is a folder with train/, test/ and unknown/. If it has shifted/ and shifted_unknown/,
those are its new site; otherwise the new site is its own photos under a dim, warm lamp. In each
draw a random half of the new photos is the pool, and the other half judges.
"""

import argparse
import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from sklearn.metrics import roc_auc_score

import cocl_jax
from cocl_jax.metrics import mean_by_class
from cocl_jax.openset import drift as drift_test
from cocl_jax.reports.tables import Table

_LAMP = 0.5, 0.42, 0.3
_FIGURES = "accuracy / AUROC / known accepted / unknown stopped"


def _lit(image: Image.Image, gains: Any) -> Image.Image:
    return Image.fromarray(
        (np.asarray(image.convert("RGB")) * np.array(gains)).clip(0, 255).astype("B")
    )


def _burst(path: Path, rng: np.random.Generator) -> Iterator[Image.Image]:
    """Ten frames, with up to 4% cut from each side and the light varied by 5%."""
    image = Image.open(path)
    for cuts in rng.uniform(0, 0.04, (10, 4)):
        box = (np.array([0, 0, 1, 1]) + cuts * [1, 1, -1, -1]) * (2 * image.size)
        yield _lit(image.crop(tuple(box)), rng.uniform(0.95, 1.05))


class Task:
    def __init__(self, folder: Path, config: str, scratch: Path) -> None:
        self.folder, self.name, self._scratch = folder, folder.name, scratch / folder.name
        self._scratch.mkdir()
        cocl_jax.fit(folder / "train", config=config).save(saved := self._scratch / "a.cocl")
        self.model = cocl_jax.Classifier.load(saved)
        self.train = self.model.examples.train[1:4]
        self.old = self._listed(folder / "test"), self._listed(folder / "unknown")

    def _listed(self, folder: Path) -> np.ndarray:
        return np.array(sorted(folder.glob("*/*")))

    @functools.cached_property
    def new(self) -> tuple[np.ndarray, np.ndarray]:
        if (self.folder / "shifted").exists():
            return self._listed(self.folder / "shifted"), self._listed(
                self.folder / "shifted_unknown"
            )
        for path in np.concatenate(self.old):
            copy = self._scratch / f"{path.relative_to(self.folder)}.png"
            copy.parent.mkdir(parents=True, exist_ok=True)
            _lit(Image.open(path), _LAMP).save(copy, compress_level=1)
        return self._listed(self._scratch / "test"), self._listed(self._scratch / "unknown")

    def labels(self, paths: np.ndarray) -> np.ndarray:
        return np.array([self.model.class_names.index(x.parent.name) for x in paths])

    def embed(self, images: Any) -> np.ndarray:
        return self.model.embed(list(images))

    def fitted(self, *pool: np.ndarray) -> cocl_jax.OpenSetClassifier:
        rows = np.vstack(pool) if pool else None
        return cocl_jax.OpenSetClassifier().fit(*self.train, unlabeled=rows)


def halves(sets: Any, draw: int) -> list[np.ndarray]:
    """Masks of what judges. Two draws in a row swap them, so that every photo judges."""
    rng = np.random.default_rng(draw // 2)
    return [rng.permutation(len(x)) % 2 == draw % 2 for x in sets]


def figures(best: Any, scores: Any, is_unknown: Any, labels: np.ndarray) -> list[float]:
    """The known rows come first, and have `labels`."""
    count, size = len(labels), labels.max() + 1
    holds = best[:count] == labels, ~is_unknown[:count]
    right, accepted = (np.nanmean(mean_by_class(x, labels, size)) for x in holds)
    auroc = roc_auc_score(np.arange(len(scores)) >= count, scores)
    return [100 * x for x in (right, auroc, accepted, is_unknown[count:].mean())]


def judged(model: Any, known: np.ndarray, labels: np.ndarray, unknown: np.ndarray) -> list[float]:
    """Of an `OpenSetClassifier`. The last figure is how many of the two rarest classes pass."""
    x, rarest = np.vstack([known, unknown]), np.argsort(model.class_counts_)[:2]
    is_unknown = model.is_unknown(x)
    passed = mean_by_class(~is_unknown[: len(labels)], labels, len(model.classes_))
    found = figures(model.predict(x), model.ood_score(x), is_unknown, labels)
    return [*found, 100 * np.nanmean(passed[rarest])]


def _table(title: str, tasks: list[Task], trial: Any, draws: int) -> Table:
    found: dict[str, list] = {}
    for task in tasks:
        each = [dict(trial(task, draw)) for draw in range(draws)]
        for name in each[0]:
            found.setdefault(name, []).append(np.mean([x[name] for x in each], axis=0))
    rows = [
        [name, *(" / ".join(f"{x:.1f}" for x in cell) for cell in [*own, np.mean(own, axis=0)])]
        for name, own in found.items()
    ]
    return Table(title, ["", *(x.name for x in tasks), "Mean"], rows)


def _site(task: Task, draw: int, sets: Any, seconds: list[float]) -> Iterator[tuple[str, list]]:
    (known, unknown), (a, b), names = sets, halves(sets, draw), task.model.class_names

    def figures_of(model: cocl_jax.Classifier) -> list[float]:
        rows = model.predict([*known[a], *unknown[b]])
        columns = zip(
            *((names.index(x.label), x.ood_score, x.is_unknown) for x in rows), strict=True
        )
        return figures(*map(np.array, columns), task.labels(known[a]))

    def with_labels(pool: list[Path]) -> cocl_jax.Classifier:
        truths = [x.parent.name if x.parent.name in names else None for x in pool]
        labels = {row: truths[row] for row in task.model.select(pool, 30)}
        began, model = time.perf_counter(), task.model.adapt(pool, labels)
        seconds.append(time.perf_counter() - began)
        return model

    pool = [*known[~a], *unknown[~b]]
    yield "as it was", figures_of(task.model)
    yield "adapted with no labels", figures_of(task.model.adapt(pool))
    yield "adapted with 30 labels", figures_of(with_labels(pool))
    if sets is task.old:
        two = known[~a][np.isin(task.labels(known[~a]), np.argsort(task.model.class_counts)[-2:])]
        pools = {"two classes": [*two], "four fifths strangers": [*unknown[~b], *known[~a][::6]]}
        for name, own in pools.items():
            yield f"{name}, no labels", figures_of(task.model.adapt(own))
            yield f"{name}, 30 labels", figures_of(with_labels(own))


def sites(tasks: list[Task], draws: int) -> Table:
    seconds: list[float] = []
    title = f"A new site: {_FIGURES} (%)"
    table = _table(title, tasks, lambda x, draw: _site(x, draw, x.new, seconds), draws)
    return table._replace(notes=(f"`adapt` took {np.median(seconds):.1f} s in the median.",))


def unchanged(tasks: list[Task], draws: int) -> Table:
    title = f"Where nothing has changed: {_FIGURES} (%)"
    return _table(title, tasks, lambda x, draw: _site(x, draw, x.old, []), draws)


def pools(tasks: list[Task], draws: int) -> Table:
    def trial(task: Task, draw: int) -> Iterator[tuple[str, list]]:
        (a, b), (known, unknown) = halves(task.old, draw), map(task.embed, task.old)
        rng, judges = (
            np.random.default_rng(draw),
            (known[a], task.labels(task.old[0][a]), unknown[b]),
        )
        scenes = rng.permutation(task.old[0][~a])[:20]
        bursts = task.embed(frame for path in scenes for frame in _burst(path, rng))
        yield "no pool", judged(task.fitted(), *judges)
        yield "a pool", judged(task.fitted(known[~a], unknown[~b]), *judges)
        yield "the same with bursts", judged(task.fitted(known[~a], unknown[~b], bursts), *judges)
        yield "a pool with no stranger", judged(task.fitted(known[~a]), *judges)
        yield "that with bursts", judged(task.fitted(known[~a], bursts), *judges)

    return _table(f"Pools: {_FIGURES} / the two rarest classes accepted (%)", tasks, trial, draws)


def far(tasks: list[Task], draws: int) -> Table:
    noise = np.random.default_rng(0).integers(0, 256, (21, 224, 224, 3), np.uint8)

    def trial(task: Task, _: int) -> Iterator[tuple[str, list]]:
        others = task.embed(x for other in tasks if other is not task for x in other.old[0][::10])
        (junk, *rest), (x, labels, groups) = task.embed(noise), task.train
        spoilt = np.vstack([x, junk]), np.append(labels, np.bincount(labels).argmin())
        models = {"no pool": task.fitted(), "a pool": task.fitted(*map(task.embed, task.old))}
        models["noise in the rarest class"] = cocl_jax.OpenSetClassifier().fit(
            *spoilt, np.append(groups, groups.max() + 1)
        )
        for name, model in models.items():
            yield name, [100 * model.is_unknown(z).mean() for z in (np.array(rest), others)]

    return _table("Rejected: noise / the other tasks' photos (%)", tasks, trial, 1)


def spread(tasks: list[Task], draws: int) -> Table:
    """Gaussian classes of 300 to 8 rows. The two rarest are 1.3 times as wide as the others."""
    found, widths = [], np.array([1, 1, 1, 1, 1.3, 1.3, 1, 1])
    for seed in range(100, 100 + 10 * draws):
        rng = np.random.default_rng(seed)
        labels = np.repeat(range(8), [*np.geomspace(300, 8, 6).astype(int) + 200, 100, 100])
        noise = rng.lognormal(0, 0.15, (len(labels), 1)) * rng.normal(size=(len(labels), 96))
        x = rng.normal(0, 0.45, (8, 96))[labels] + widths[labels, None] * noise
        is_new = np.arange(len(x)) - np.searchsorted(labels, labels) < 200
        model = cocl_jax.OpenSetClassifier().fit(
            x[~is_new], labels[~is_new], range((~is_new).sum())
        )
        is_known = is_new & (labels < 6)
        found.append(judged(model, x[is_known], labels[is_known], x[labels >= 6]))
    cell = " / ".join(f"{x:.1f}" for x in np.mean(found, axis=0))
    return Table("Wide rare classes", [f"{_FIGURES} / the two rarest accepted (%)"], [[cell]])


def drift(tasks: list[Task], draws: int) -> Table:
    """Each draw fits anew, on a random half of the known photos, and tests batches of the rest."""

    def trial(task: Task, draw: int) -> Iterator[tuple[str, list]]:
        rng, unknown = np.random.default_rng(draw), task.embed(task.old[1])
        x = np.vstack([task.train[0], task.embed(task.old[0])])
        labels = np.append(task.train[1], task.labels(task.old[0]))
        is_old = rng.permutation(len(x)) % 2 == 0
        model = cocl_jax.OpenSetClassifier().fit(x[is_old], labels[is_old], range(is_old.sum()))
        batches = {"60 known": (60, 0), "300 known": (300, 0), "300, 5% strangers": (285, 15)}
        for name, (known, strange) in (batches | {"300, 20% strangers": (240, 60)}).items():
            batch = np.vstack(
                [rng.permutation(x[~is_old])[:known], rng.permutation(unknown)[:strange]]
            )
            found = drift_test.test(
                model.p_value(batch), model.predict(batch), model.calibration_.usual
            )
            yield (
                name,
                [100 * z for z in (found.p_value < 0.5, found.p_value < 0.05, found.is_found)],
            )

    return _table("Drift: p under 0.5 / under 0.05 / alarms (%)", tasks, trial, 15 * draws)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sites, unchanged, pools, far, spread, drift)}
    parser = argparse.ArgumentParser("python -m benchmarks.field", description=__doc__)
    parser.add_argument("tasks", nargs="*", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--config", default="photos:fast")
    parser.add_argument("--draws", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tasks = [Task(x, options.config, Path(scratch)) for x in options.tasks]
        for name in options.parts:
            print(parts[name](tasks, options.draws).as_markdown(), end="\n\n", flush=True)
