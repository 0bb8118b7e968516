"""Measures heat maps, candidates and the test for drift on real tasks.

python -m benchmarks.decisions TASK ... [--parts heat candidates drift] [--config photos]

Each TASK is a folder with train/, test/ and unknown/. `heat` pastes from each task into the next.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

import cocl_jax
from benchmarks.unlabeled import encoded
from cocl_jax.metrics import mean_by_class
from cocl_jax.reports.tables import Table


@functools.cache
def fitted(task: Path, config: str) -> cocl_jax.Classifier:
    return cocl_jax.fit(task / "train", config=config)


def _some(task: Path, count: int, rng: np.random.Generator) -> list[Image.Image]:
    paths = rng.permutation(sorted(task.glob("test/*/*")))[:count]
    return [Image.open(path).convert("RGB") for path in paths]


def heat(options: argparse.Namespace) -> Table:
    """A patch of 30% of each side, from the middle of another task's photo, at a random place."""
    rng, rows = np.random.default_rng(0), []
    for task, other in zip(options.tasks, np.roll(options.tasks, 1), strict=True):
        photos, boxes = _some(task, options.photos, rng), []
        for photo, source in zip(photos, _some(other, options.photos, rng), strict=True):
            (width, height), sides = source.size, (0.3 * np.array(photo.size)).astype(int)
            middle = width / 4, height / 4, 3 * width / 4, 3 * height / 4
            corner = rng.integers(0, photo.size - sides)
            photo.paste(source.resize(sides.tolist(), box=middle), corner.tolist())
            boxes.append((corner, corner + sides))
        maps = [x.heatmap for x in fitted(task, options.config).explain(photos)]
        peaks = [np.unravel_index(x.argmax(), x.shape)[::-1] for x in maps]
        hits = [((a <= x) & (x < b)).all() for x, (a, b) in zip(peaks, boxes, strict=True)]
        rows.append([task.name, other.name, f"{sum(hits)} of {len(hits)}"])
    return Table("Heat maps", ["", "Patches from", "Peaks in the patch"], rows)


def _mapie(x: np.ndarray, y: np.ndarray, new: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(N, K, levels) sets, by its cross-validated LAC on a balanced logistic regression."""
    from mapie.classification import CrossConformalClassifier
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    model = make_pipeline(StandardScaler(), LogisticRegression(class_weight="balanced"))
    folds = StratifiedKFold(4, shuffle=True, random_state=0)
    theirs = CrossConformalClassifier(model, levels.tolist(), "lac", folds)
    return theirs.fit_conformalize(x, y).predict_set(new)[1]


def candidates(options: argparse.Namespace) -> Table:
    """Each draw deals a task's known photos anew, with its class sizes in a random order."""
    rng, rows = np.random.default_rng(0), []
    for task in options.tasks:
        ours, found = fitted(task, options.config), []
        parts = ours.examples.train[1:3], encoded(ours, task / "test")
        x, y = map(np.concatenate, zip(*parts, strict=True))
        for _ in range(options.draws):
            have, is_train = np.bincount(y), np.zeros(len(y), bool)
            sizes = np.minimum(rng.permutation(ours.class_counts), np.maximum(4, have * 2 // 3))
            for label, size in enumerate(sizes):
                is_train[rng.permutation(np.flatnonzero(y == label))[:size]] = True
            train, new, truth = (x[is_train], y[is_train]), x[~is_train], y[~is_train]
            sets = cocl_jax.OpenSetClassifier().fit(*train).candidates(new)

            def rates(masks, truth=truth):  # by class: coverage, and size
                both = masks[np.arange(len(truth)), truth], masks.sum(axis=1)
                return [mean_by_class(z, truth, masks.shape[1]) for z in both]

            (covered, size), levels = rates(sets), 1 - np.geomspace(0.3, 1.5 / is_train.sum(), 40)
            theirs = np.mean([rates(z) for z in np.moveaxis(_mapie(*train, new, levels), 2, 0)], 2)
            rarest = covered[np.argsort(sizes)[: round(0.4 * len(sizes))]].mean()
            equal = np.interp(covered.mean(), *theirs.T)  # its largest, if it never covers as many
            found.append([100 * covered.mean(), 100 * rarest, size.mean(), equal])
        rows.append([task.name, *(f"{z:.2f}" for z in np.mean(found, axis=0))])
    header = ["", "Coverage (%)", "Of the rarest 40%", "Mean size", "MAPIE's, at that coverage"]
    return Table(f"Candidates at 95%, class-balanced, over {options.draws} draws", header, rows)


def drift(options: argparse.Namespace) -> Table:
    """Clean batches have up to 60 different test photos, from one class alone to an even mix."""
    rng, rows = np.random.default_rng(0), []
    for task in options.tasks:
        ours = fitted(task, options.config)
        clean = ours.predict(task / "test")
        labels = np.unique([Path(x.path).parent.name for x in clean], return_inverse=True)[1]
        alarms = []
        for evenness in (0.01, 0.3, 10) * 200:
            weights = rng.dirichlet([evenness] * (labels.max() + 1))[labels] + 1e-9
            batch = rng.choice(len(clean), 60, replace=False, p=weights / weights.sum())
            alarms.append(ours.drift(clean[n] for n in batch).is_found)
        with tempfile.TemporaryDirectory() as folder:
            for n, photo in enumerate(_some(task, 60, rng)):
                photo.point(lambda x: x // 3).save(f"{folder}/{n}.png")
            dark = ours.drift(ours.predict(folder))
        seen = f"{'found' if dark.is_found else 'missed'}, p = {dark.p_value:.0e}"
        rows.append([task.name, f"{100 * np.mean(alarms):.1f}", seen])
    return Table("Drift", ["", "False alarms (%)", "60 photos darkened to a third"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (heat, candidates, drift)}
    parser = argparse.ArgumentParser("python -m benchmarks.decisions", description=__doc__)
    parser.add_argument("tasks", nargs="+", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--config", default="photos")
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--photos", type=int, default=30, help="of each task, for `heat`")
    options = parser.parse_args()
    for name in options.parts:
        print(parts[name](options).as_markdown(), end="\n\n", flush=True)
