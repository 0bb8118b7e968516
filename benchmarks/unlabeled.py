"""Measures what unlabelled photos add to `photos`, and what a large pool costs.

python -m benchmarks.unlabeled TASK ... [--parts pools light scale] [--config photos] [--draws 2]

Each TASK is a folder with train/, test/ and unknown/. In each draw, a random half of the last two
is the pool, and the other half judges.
"""

import argparse
import json
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.metrics import roc_auc_score

import cocl_jax
from benchmarks.photos import python
from cocl_jax.data.sources.names import Sources
from cocl_jax.metrics import mean_by_class
from cocl_jax.reports.tables import Table


def encoded(classifier: cocl_jax.Classifier, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    images, outputs = classifier.encoder.extract(Sources().open(str(folder)), folder.name)
    return outputs.features, images.labels


def darkened(classifier: cocl_jax.Classifier, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    with tempfile.TemporaryDirectory() as copy:
        for path in folder.glob("*/*"):
            Path(copy, path.parent.name).mkdir(exist_ok=True)
            Image.open(path).point(lambda x: x // 3).save(f"{copy}/{path.relative_to(folder)}.png")
        return encoded(classifier, Path(copy))


def _draw(train: tuple, test: tuple, unknown: tuple, seed: int) -> Iterator[tuple[str, list]]:
    (x, y), (strangers, kinds), rng = test, unknown, np.random.default_rng(seed // 2)
    # Two draws in a row swap their halves, so that every photo judges.
    judges, strangers_judge = (rng.permutation(len(z)) % 2 == seed % 2 for z in (x, strangers))
    is_first_kind = rng.permutation(kinds.max() + 1)[kinds] % 2 == seed % 2

    def fitted(*pool: np.ndarray) -> cocl_jax.OpenSetClassifier:
        rows = np.vstack(pool) if pool else None
        return cocl_jax.OpenSetClassifier().fit(*train, unlabeled=rows)

    def figures(model: cocl_jax.OpenSetClassifier, among: object = True) -> list:
        known, labels, unknown = x[judges], y[judges], strangers[strangers_judge & among]
        scores = model.ood_score(np.vstack([known, unknown]))
        rates = model.predict(known) == labels, ~model.is_unknown(known)
        right, accepted = (np.nanmean(mean_by_class(z, labels, y.max() + 1)) for z in rates)
        auroc = roc_auc_score(np.arange(len(scores)) >= len(known), scores)
        return [right, auroc, model.is_unknown(unknown).mean(), accepted]

    plain, others = fitted(), strangers[~strangers_judge & is_first_kind]
    pool = np.vstack([x[~judges], strangers[~strangers_judge]])
    classes = np.append(y[~judges], y.max() + 1 + kinds[~strangers_judge])
    shares = rng.permutation(np.geomspace(1, 0.1, y.max() + kinds.max() + 2))
    yield "no pool", figures(plain)
    yield "the same strangers", figures(fitted(pool))
    yield "those, in a long tail", figures(fitted(pool[rng.random(len(pool)) < shares[classes]]))
    yield "no stranger", figures(fitted(x[~judges]))
    yield "no pool, on half the unknown classes", figures(plain, ~is_first_kind)
    yield "the other half of them", figures(fitted(x[~judges], others), ~is_first_kind)


def pools(options: argparse.Namespace, encode: Callable = encoded) -> Table:
    found: dict[str, list] = {}
    for task in options.tasks:
        classifier = cocl_jax.fit(task / "train", config=options.config)
        new = [encode(classifier, task / name) for name in ("test", "unknown")]
        draws = [dict(_draw(classifier.examples.train[1:4], *new, n)) for n in range(options.draws)]
        for name in draws[0]:
            found.setdefault(name, []).append(100 * np.mean([x[name] for x in draws], axis=0))
    rows = [
        [name, *(" / ".join(f"{x:.1f}" for x in each) for each in [*own, np.mean(own, axis=0)])]
        for name, own in found.items()
    ]
    title = "Accuracy / AUROC / unknown stopped / known accepted (%)"
    return Table(title, ["The pool holds", *(x.name for x in options.tasks), "Mean"], rows)


def light(options: argparse.Namespace) -> Table:
    """The same, when all but the training photos are darkened to a third."""
    table = pools(options, darkened)
    return table._replace(title=f"In a new light. {table.title}")


def fit_made_up(count: int, width: int = 1536) -> None:
    """On 730 labelled rows in six classes. Two of the pool's eight classes are strangers."""
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 0.3, (8, width)).astype("f")
    labels, kinds = np.repeat(range(6), [400, 183, 84, 38, 17, 8]), rng.integers(0, 8, count)
    x = centres[labels] + rng.standard_normal((len(labels), width), np.float32)
    pool = rng.standard_normal((count, width), np.float32)
    for rows in np.array_split(np.arange(count), 100):
        pool[rows] += centres[kinds[rows]]
    times = [time.perf_counter()]
    for unlabeled in (None, pool):
        model = cocl_jax.OpenSetClassifier().fit(x, labels, unlabeled=unlabeled)
        times.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - pool.nbytes
    found = model.unlabeled_.is_stranger[kinds > 5].mean()
    print(json.dumps([np.diff(times, 2)[0], peak / 1e9, 100 * found]))


def scale(options: argparse.Namespace) -> Table:
    rows = []
    for count in (10_000, 100_000):
        said = python("-c", f"from benchmarks import unlabeled; unlabeled.fit_made_up({count})")
        rows.append([f"{count:,}", *(f"{x:.1f}" for x in json.loads(said.output))])
    header = ["Rows", "Seconds added", "Peak GB beside the features", "Strangers found (%)"]
    return Table("Made-up pools of 1,536 features", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pools, light, scale)}
    parser = argparse.ArgumentParser("python -m benchmarks.unlabeled", description=__doc__)
    parser.add_argument("tasks", nargs="*", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--config", default="photos")
    parser.add_argument("--draws", type=int, default=2)
    options = parser.parse_args()
    for name in options.parts:
        print(parts[name](options).as_markdown(), end="\n\n", flush=True)
