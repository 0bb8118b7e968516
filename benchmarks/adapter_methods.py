"""Compares methods and scores with adapters on CIFAR100-LT, against CIFAR-10.

python -m benchmarks.adapter_methods --data FOLDER --workdir runs/adapters [--sets test]

FOLDER has the stand-in archives. The default sets are the `extra` ones: images of both CIFARs'
training sets that no run here trains on. Choose by those, and look at `test` only afterwards.
"""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.photos import cocl
from cocl_jax import Classifier, detectors, metrics, scores
from cocl_jax.data import splits
from cocl_jax.data.sources.names import Sources
from cocl_jax.reports.tables import Table

SETS = {
    "extra": ("cifar100_train_lt50_extra.tar.gz", "cifar10_train_lt10_extra.tar.gz"),
    "test": ("cifar100_test.tar.gz", "cifar10_test.tar.gz"),
}
# Each run's keys, and its rows with the strength of Eq. 8 in each.
RUNS = {
    "msp": ({"method.name": "msp"}, {"cross-entropy": 0, "cross-entropy with Eq. 8": 1}),
    "ocl": ({"method.name": "ocl"}, {"outlier class": 0, "outlier class with Eq. 8": 1}),
    "cocl": (
        {"method.name": "cocl", "method.variant": "released"},
        {"COCL without Eq. 8": 0, "COCL": 1},
    ),
    "adjusted": ({"method.name": "adjusted", "data.outliers": ""}, {"logit adjustment": 0}),
    "both": (
        {"method.name": "adjusted", "method.outlier_weight": 0.05},
        {"logit adjustment and outlier class": 0},
    ),
}
SCORES = ("gen", "max_logit", "energy", "msp")


@dataclasses.dataclass
class Logits:
    known: np.ndarray
    labels: np.ndarray
    unknown: np.ndarray


def logits_of(model: Classifier, sources: Sources, sets: str) -> Logits:
    known, unknown = map(sources.open, SETS[sets])
    known = splits.with_classes(known, model.class_names, sets)
    each = model.encoder.extract_each([("known", known), ("unknown", unknown)])
    return Logits(each[0].outputs.logits, known.labels, each[1].outputs.logits)


def figures(found: Logits, counts: np.ndarray, tau: float, has_outliers: bool) -> list[str]:
    """Each class has the same weight in the accuracy, since the `extra` set is long-tailed."""
    sides = [scores.calibrated_logits(x, counts, tau) for x in (found.known, found.unknown)]
    is_right = np.asarray(sides[0][:, : len(counts)].argmax(axis=1)) == found.labels
    accuracy = 100 * np.nanmean(metrics.mean_by_class(is_right, found.labels, len(counts)))
    values = [accuracy, metrics.rate_by_group(is_right, found.labels, counts)["tail"]]
    for detector in map(detectors.get, SCORES):
        own = (detector.score(None, x[:, : len(counts)]) for x in sides)
        values.append(metrics.ood_metrics(*own).auroc)
    if has_outliers:
        values.append(metrics.ood_metrics(*map(scores.outlier_log_odds, sides)).auroc)
    return [f"{x:.1f}" for x in values] + ["-"] * (not has_outliers)


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    for name in options.runs:
        (keys, taus), run = RUNS[name], options.workdir / name
        if not (run / "metrics.json").exists():
            test, ood = SETS["extra"]
            keys = keys | {"data.dir": options.data, "data.test": test, "data.ood": f"cifar={ood}"}
            flags = [f"--config.{key}={x}" for key, x in keys.items()]
            cocl("train", "--config=stand_in:adapters:cifar100lt", f"--workdir={run}", *flags)
        model = Classifier.load(run)
        found = logits_of(model, Sources(options.data), options.sets)
        has_outliers = name not in ("msp", "adjusted")
        for title, tau in taus.items():
            yield [title, *figures(found, model.class_counts, tau, has_outliers)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.adapter_methods", description=__doc__)
    parser.add_argument("--data", required=True)
    parser.add_argument("--workdir", type=Path, default=Path("runs/adapters"))
    parser.add_argument("--sets", choices=SETS, default="extra")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=[*RUNS])
    options = parser.parse_args()
    header = ["", "Accuracy", "Tail", *SCORES, "outlier class"]
    title = f"On the {options.sets} sets: accuracy, and AUROC by each score (%)"
    print(Table(title, header, [*rows(options)]).as_markdown())
