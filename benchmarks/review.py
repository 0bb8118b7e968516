"""Measures the review loop on real tasks, with cleanlab beside it where that is installed.

python -m benchmarks.review TASK ... [--parts labels clusters round ten time page]

Each TASK is a folder with train/, test/ and unknown/. `time` takes the last one.
"""

import argparse
import functools
import importlib.util
import os
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

import cocl_jax
from benchmarks.photos import cocl
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data.sources.names import Sources
from cocl_jax.experiments import review
from cocl_jax.openset import findings, folds
from cocl_jax.reports import review as pages
from cocl_jax.reports.tables import Table
from cocl_jax.support import csv_text

_scratch = tempfile.TemporaryDirectory()
SCRATCH = Path(_scratch.name)


@functools.cache
def run_of(task: Path) -> str:
    cocl_jax.fit(task / "train", workdir=SCRATCH / task.name)
    return str(SCRATCH / task.name)


def part_of(run: str, folder: Path):
    return cocl_jax.Classifier.load(run).encoder.extract(Sources().open(str(folder)), folder.name)


def _cleanlab(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """As its tutorial does it, with the better of its two margins left to the caller."""
    from cleanlab.rank import get_label_quality_scores

    model = LogisticRegression(max_iter=300)
    probabilities = cross_val_predict(model, x, labels, cv=5, method="predict_proba")
    methods = "self_confidence", "normalized_margin"
    return -np.array([get_label_quality_scores(labels, probabilities, method=m) for m in methods])


def labels(tasks: list[Path]) -> Table:
    rows, has_rival = [], importlib.util.find_spec("cleanlab") is not None
    for task in tasks:
        images, outputs = part_of(run_of(task), task / "train")
        x, size, found = outputs.features, len(images.class_names), []
        for rng in map(np.random.default_rng, range(10, 15)):
            y, moved = images.labels.copy(), rng.permutation(len(x))[: round(0.05 * len(x))]
            y[moved] = (y[moved] + rng.integers(1, size, len(moved))) % size
            ours = findings.doubts(x, y, folds.look_alikes(x, y)).margins
            tops = [np.argsort(-ours)[: min(len(moved), (ours > 0).sum())]]
            tops += [np.argsort(-s)[: len(moved)] for s in (_cleanlab(x, y) if has_rival else ())]
            found.append([100 * np.isin(moved, top).mean() for top in tops])
        rows.append([task.name, *(f"{share:.1f}" for share in np.mean(found, axis=0))])
    header = ["", "Ours"] + ["cleanlab, self-confidence", "cleanlab, margin"] * has_rival
    return Table(
        "Of 5% moved labels, those among as many top suspects (%, five draws)", header, rows
    )


def _truth(finding: pages.Finding) -> str:
    return Path(finding.image.name).parent.name


def clusters(tasks: list[Path]) -> Table:
    rows = []
    for task in tasks:
        rejected = review.gather(Reopened.open(run_of(task), {}), [str(task / "unknown")]).of_kind(
            "rejected"
        )
        numbers, classes = {x.cluster for x in rejected}, {*map(_truth, rejected)}
        majorities = [
            max(Counter(_truth(x) for x in rejected if x.cluster == n).values()) for n in numbers
        ]
        purity = 100 * sum(majorities) / len(rejected)
        rows.append([task.name, *map(str, map(len, (rejected, classes, numbers))), f"{purity:.1f}"])
    return Table("Rejected unknown photos", ["", "Photos", "Classes", "Clusters", "Purity"], rows)


def one_round(tasks: list[Path]) -> Table:
    """Half of the unknown photos are reviewed, and the rejected ones get their true class."""
    rows = []
    for task in tasks:
        paths = np.random.default_rng(0).permutation(sorted(map(str, task.glob("unknown/*/*"))))
        rejected = review.gather(Reopened.open(run_of(task), {}), [*paths[::2]]).of_kind("rejected")
        added = [("path", "action", "label")] + [
            (x.image.name, "label", _truth(x)) for x in rejected
        ]
        (file := SCRATCH / "corrections.csv").write_bytes(csv_text.encode(added))
        run = str(SCRATCH / f"{task.name}_2")
        classifier = cocl_jax.fit(task / "train", workdir=run, overrides={"data.corrections": file})
        row, names = [task.name, str(len(rejected))], np.array(classifier.class_names)
        for folder in ("test", "unknown"):
            images, outputs = part_of(run, task / folder)
            truth, decision = np.array(images.classes()), classifier.head.judge(outputs)[0]
            counts = np.isin(truth, names) & ~np.isin([x.name for x in images.refs], paths[::2])
            rates = names[decision.label] == truth, ~decision.is_unknown
            row += [f"{100 * x[counts].mean():.1f}" for x in rates]
        rows.append(row)
    header = ["", "Added", "Old classes: accuracy", "accepted", "New classes: accuracy", "accepted"]
    return Table("After one round, on unseen photos (%)", header, rows)


def ten_photos(tasks: list[Path]) -> Table:
    """Each unknown class is added from ten photos, or all but two, and tested on the rest."""
    rows = []
    for task in tasks:
        old, rng = cocl_jax.Classifier.load(run_of(task)), np.random.default_rng(0)
        folders = [rng.permutation(sorted(x.iterdir())) for x in sorted(task.glob("unknown/*"))]
        parts = [np.split(x, [min(10, len(x) - 2)]) for x in folders if len(x) > 2]
        given = [path for first, _ in parts for path in first]
        began = time.perf_counter()
        new = old.add(given, [path.parent.name for path in given])
        seconds = time.perf_counter() - began
        right = [
            np.mean([row.label == rest[0].parent.name for row in new.predict([*rest])])
            for _, rest in parts
        ]
        rows.append([task.name, str(len(parts)), f"{100 * np.mean(right):.1f}", f"{seconds:.1f}"])
    header = ["", "Classes", "Named rightly (%)", "Seconds, without the new photos' features"]
    return Table("Classes added from ten photos", header, rows)


def timing(tasks: list[Path]) -> Table:
    train, cache = tasks[-1] / "train", SCRATCH / "cache"
    new = max(([*x.iterdir()] for x in (tasks[-1] / "unknown").iterdir()), key=len)[:10]
    rows = [("path", "action", "label")] + [(path.resolve(), "label", "new") for path in new]
    (file := SCRATCH / "ten.csv").write_bytes(csv_text.encode(rows))
    hub = os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface"))
    command = functools.partial(
        cocl,
        "train",
        "--config=photos",
        f"--config.data.train={train}",
        XDG_CACHE_HOME=str(cache),
        HF_HOME=hub,
    )
    first = command(f"--workdir={SCRATCH}/first").seconds
    again = command(f"--workdir={SCRATCH}/again", f"--config.data.corrections={file}").seconds
    cells = [tasks[-1].name, f"{first:.1f}", f"{again:.1f}", f"{again / first:.2f}"]
    return Table("Adding a class of ten photos", ["", "First (s)", "Again (s)", "Ratio"], [cells])


def page(tasks: list[Path]) -> Table:
    """50,000 findings that repeat the tasks' photos, with made-up features, and all rejected."""
    from playwright.sync_api import sync_playwright

    rng, refs = np.random.default_rng(0), Sources().open(",".join(map(str, tasks))).refs
    x = rng.normal(size=(60, 768)).astype("f")[rng.integers(0, 60, 50_000)]
    x += rng.standard_normal(x.shape, np.float32)
    numbers = np.sort(findings.clusters(x, x[:0], np.zeros(0, int))).tolist()
    found = [
        pages.Finding(
            refs[n % len(refs)]._replace(name=f"/photos/{n}.jpg"), "rejected", number, "a", "a"
        )
        for n, number in enumerate(numbers)
    ]
    file = SCRATCH / "large.html"
    file.write_bytes(pages.as_page(pages.Review("large", ("a",), len(x), found, {}, [], [])))
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        began = time.perf_counter()
        tab.goto(file.as_uri())
        tab.keyboard.press("ArrowRight"), tab.keyboard.press("Alt+o")
        tab.get_by_text("Corrections: 1").wait_for()
        seconds = time.perf_counter() - began
    cells = ["50,000", f"{file.stat().st_size / 1e6:.1f}", f"{seconds:.1f}"]
    return Table("A large page", ["Photos", "MB", "Seconds to the first correction"], [cells])


if __name__ == "__main__":
    parts = {
        "labels": labels,
        "clusters": clusters,
        "round": one_round,
        "ten": ten_photos,
        "time": timing,
        "page": page,
    }
    parser = argparse.ArgumentParser("python -m benchmarks.review", description=__doc__)
    parser.add_argument("tasks", nargs="+", type=lambda x: Path(x).resolve())
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        print(parts[name](options.tasks).as_markdown(), end="\n\n", flush=True)
