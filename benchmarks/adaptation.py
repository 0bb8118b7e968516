"""Sets learning from unlabelled images beside AdaptOD's adaptation, on one trained network.

python -m benchmarks.adaptation RUN --train SOURCE --outliers SOURCE --test SOURCE --ood SOURCE

A random half of the last two sources has no labels, and the other half judges.
"""

import argparse

import numpy as np
from scipy.special import log_softmax, logsumexp
from sklearn.metrics import roc_auc_score, roc_curve

import cocl_jax
from cocl_jax.data.sources.names import Sources
from cocl_jax.reports.tables import Table


def within_batches(logits: np.ndarray, size: int = 100) -> np.ndarray:
    """AdaptOD's test script: each class shares an energy of 1 over each batch of the stream."""
    batches = np.split(logits, range(size, len(logits), size))
    return np.concatenate([-logsumexp(log_softmax(batch, axis=0), axis=1) for batch in batches])


def online(logits: np.ndarray, train: np.ndarray, outliers: np.ndarray) -> tuple[np.ndarray, int]:
    """AdaptOD's paper: an image of very low energy joins the outliers' mean. Also how many did."""
    usual, energies = np.exp(train).sum(axis=1), np.exp(logits)
    joins = energies.sum(axis=1, keepdims=True) < usual.mean() - 3 * usual.std()
    sums = np.exp(outliers).mean(axis=0) + np.cumsum(joins * energies, axis=0)
    return -(energies / (1 + sums / (1 + joins.cumsum(axis=0)))).sum(axis=1), joins.sum()


def compare(options: argparse.Namespace) -> Table:
    classifier = cocl_jax.Classifier.load(options.run)
    method, counts = classifier.settings.method, classifier.class_counts
    train, outliers, test, ood = (
        classifier.encoder.extract(Sources().open(getattr(options, name)), name)
        for name in ("train", "outliers", "test", "ood")
    )
    truth = np.append(test.images.labels, np.full(len(ood.images), -1))
    order = np.random.default_rng(0).permutation(len(truth))
    logits = np.vstack([test.outputs.logits, ood.outputs.logits])[order]
    pool, new = np.array_split(np.vstack([test.outputs.features, ood.outputs.features])[order], 2)
    judges, truth = slice(len(pool), None), truth[order][len(pool) :]

    def row(name: str, scores: np.ndarray, labels: np.ndarray) -> list[str]:
        passed, accepted, _ = roc_curve(truth >= 0, -scores)
        figures = roc_auc_score(truth < 0, scores), passed[accepted >= 0.95][0]
        return [name, *(f"{100 * x:.1f}" for x in (*figures, (labels == truth)[truth >= 0].mean()))]

    calibrated = np.asarray(method.calibrate(logits[judges], counts))
    labels = calibrated[:, : len(counts)].argmax(axis=1)
    stream, *seen = (
        x[:, : len(counts)].astype(float)
        for x in (logits, train.outputs.logits, outliers.outputs.logits)
    )
    adapted, joined = online(stream, *seen)
    rows = [
        row("the method's own score", np.asarray(method.score(calibrated, counts)), labels),
        row("AdaptOD's adaptation, as coded", within_batches(stream)[judges], labels),
        row(f"as in its paper, which admits {joined} images", adapted[judges], labels),
    ]
    for name, unlabeled in (("a discriminant on the features", None), ("with the pool", pool)):
        model = cocl_jax.OpenSetClassifier()
        model.fit(train.outputs.features, train.images.labels, unlabeled=unlabeled)
        rows.append(row(name, model.ood_score(new), model.predict(new)))
    found = f"{model.unlabeled_.is_stranger.sum()} of {len(pool)} were taken for strangers."
    return Table("On the judging half (%)", ["", "AUROC", "FPR95", "Accuracy"], rows, (found,))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.adaptation", description=__doc__)
    parser.add_argument("run")
    for name in ("train", "outliers", "test", "ood"):
        parser.add_argument(f"--{name}", required=True)
    print(compare(parser.parse_args()).as_markdown())
