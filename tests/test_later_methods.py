"""PATT and AdaptOD against their authors' code and formulas, and from training to prediction."""

import csv
import json

import jax
import numpy as np
import pytest
from scipy.special import ive, logsumexp, softmax

from cocl_jax import Batch, Classifier
from cocl_jax.encoders.network import Outputs
from cocl_jax.methods import base, contrastive
from cocl_jax.runs import migrate
from tests import helpers
from tests.helpers import cocl
from tests.test_methods import COUNTS, LABELS, PRIOR, assert_loss, hinge, make, surprise, uniformity


def authors(part):
    """Outputs of the authors' code: InaR-design/PATT at 63bc89d, mala-lab/AdaptOD at 92137ba."""
    arrays = np.load(helpers.ROOT / "tests" / "reference" / "later_methods.npz")
    found = {name.removeprefix(part): arrays[name] for name in arrays if name.startswith(part)}
    return {name: x.astype("f") if x.dtype.kind == "f" else x for name, x in found.items()}


def batch_of(logits, features, labels, **more):
    known = Outputs(logits[: len(labels)], features, features)
    return Batch(known, labels, Outputs(logits[len(labels) :], None, None), COUNTS, None, **more)


@pytest.mark.parametrize("features", ["large", "small"])  # with and without the cap on kappa
def test_patts_loss_and_gradients_are_the_authors_over_two_steps(features):
    (stage,), running = make("patt")[0].stages(), base.no_means(5, 512)

    def loss(logits, features, labels, means):
        return stage.loss(batch_of(logits, features, labels, class_means=means))["loss"]

    for step in range(2):
        theirs = authors(f"patt/{features}/{step}/")
        inputs = theirs["logits"], theirs["features"], np.tile(theirs["labels"], 3)
        running, means = stage.update_means(running, *inputs[1:])
        value, (of_logits, of_features) = jax.value_and_grad(loss, (0, 1))(*inputs, means)
        assert value == pytest.approx(theirs["loss"], abs=5e-4)
        np.testing.assert_allclose(of_logits, theirs["logits_gradient"], atol=1e-6)
        # Their float32 norm near 100,000 is good to a hundredth of a logit.
        error = np.linalg.norm(of_features[10:, :16] - theirs["features_gradient"])
        assert error < 0.02 * np.linalg.norm(theirs["features_gradient"])


def test_patts_attention_and_score_are_the_authors():
    method, theirs = make("patt")[0], authors("patt/attention/")
    known, outliers = (
        Outputs(theirs[side] @ theirs["kernel"] + theirs["bias"], theirs[side], None)
        for side in ("known", "outliers")
    )
    fitted = method.fit(theirs, Batch(known, theirs["labels"], outliers, COUNTS, None))
    logits, for_score = method.revise(fitted, None, theirs["test"])
    np.testing.assert_allclose(logits, theirs["logits"], atol=1e-5)
    np.testing.assert_allclose(method.score(for_score, COUNTS), theirs["scores"], atol=1e-5)


def test_adaptods_loss_and_gradient_are_the_authors():
    method, theirs = make("adaptod")[0], authors("adaptod/")
    value, gradient = jax.value_and_grad(
        lambda logits: method.loss(batch_of(logits, None, theirs["labels"]))["loss"]
    )(theirs["logits"])
    assert value == pytest.approx(theirs["loss"], rel=1e-6)
    np.testing.assert_allclose(gradient, theirs["logits_gradient"], atol=1e-6)


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def by_bessel(features, means):
    width, features, means = features.shape[1], unit(features.astype(float)), means.astype(float)
    order, length = width / 2 - 1, np.linalg.norm(means, axis=1)
    kappa = np.minimum(width * length / np.maximum(1 - length**2, 1e-30), 1e5)
    moved = np.linalg.norm(kappa[:, None] * unit(means) + features[:, None] / 0.1, axis=2)

    def psi(k):
        return np.log(ive(order, k)) + k - order * np.log(k)

    return psi(moved) - psi(kappa)


@pytest.mark.parametrize("width", [32, 128, 512])
def test_patts_logits_match_scipys_bessel_function(width):
    rng = np.random.default_rng(0)
    features = rng.uniform(size=(6, width)).astype("f")
    means = unit(rng.uniform(size=(4, width))).astype("f") * np.float32([[0.3], [0.8], [0.99], [1]])
    ours = contrastive.implicit_logits(unit(features), means, 0.1)
    np.testing.assert_allclose(ours, by_bessel(features, means), atol=1e-3)
    assert np.isfinite(contrastive.implicit_logits(0 * features, 0 * means, 0.1)).all()


def test_patts_loss_on_unit_features():
    method, batch = make("patt", unit_features=True)
    rng, labels = np.random.default_rng(1), np.tile(LABELS, 3)
    logits, features = rng.normal(size=(24, 5)).astype("f"), rng.uniform(size=(24, 64)).astype("f")
    means = rng.uniform(0, 0.2, (5, 64)).astype("f")
    batch = batch._replace(known=Outputs(logits, features, features), labels=labels)
    contrast = surprise(by_bessel(features[8:], means) + np.log(PRIOR), labels[8:]).mean()
    known = surprise(logits[:8] / 0.9 + np.log(PRIOR)).mean()
    expected = contrast + 0.5 * known + 0.1 * uniformity(batch.outliers.logits)
    assert_loss(method, batch._replace(class_means=means), expected, rel=1e-4)


def test_patts_attention():
    method, batch = make("patt")
    w, b = np.random.default_rng(1).normal(size=(5, 4)).astype("f"), np.arange(5.0)
    h, guesses = batch.known.features, batch.outliers.logits.argmax(axis=1)
    known = np.mean([(h[c == LABELS] * w[c] / PRIOR[c]).mean(axis=0) for c in set(LABELS)], axis=0)
    u = known - (batch.outliers.features * w[guesses] / PRIOR[guesses, None]).mean(axis=0)
    expected = (h * 2 * (u - u.min()) / np.ptp(u)) @ w.T + b
    for logits in method.revise(method.fit({"kernel": w.T, "bias": b}, batch), None, h):
        np.testing.assert_allclose(logits, expected, atol=1e-5)


def test_class_means_are_over_every_batch_so_far():
    features, running = np.random.default_rng(0).normal(size=(8, 3)), base.no_means(5, 3)
    for rows in (slice(3), slice(3, 8)):
        running, _ = base.means_of_unit_features(running, features[rows], LABELS[rows])
    expected = [unit(features)[c == LABELS].sum(0) / max(sum(c == LABELS), 1) for c in range(5)]
    np.testing.assert_allclose(running["means"], expected, atol=1e-6)


def test_adaptods_loss():
    method, batch = make("adaptod")
    shares = softmax(np.vstack([batch.known.logits, batch.outliers.logits]), axis=0)
    a, s = shares[8:].sum(axis=0), shares.sum(axis=1)
    penalty = 2 * np.mean(a**2) + hinge(5 / 8 - s[:8]).mean() + np.mean(s[8:] ** 2)
    assert_loss(method, batch, surprise(batch.known.logits).mean() + penalty)


def test_adaptods_scores():
    method, batch = make("adaptod")
    fitted, stream = method.fit({}, batch), np.random.default_rng(1).normal(4, 2, (40, 5))
    q = np.exp(batch.outliers.logits).mean(axis=0)
    for_class, for_score = method.revise(fitted, stream, None)
    np.testing.assert_allclose(for_class, stream - np.log(PRIOR), atol=1e-5)
    fixed = -logsumexp(stream, b=1 / (1 + q), axis=1)
    np.testing.assert_allclose(method.score(for_score, COUNTS), fixed, atol=1e-5)


def stored_scores(run, part="test"):
    with (run / "scores.csv").open(encoding="utf-8-sig") as file:
        return [float(row["ood_score"]) for row in csv.DictReader(file) if row["set"] == part]


def predicted_scores(run, photos):
    return [row.ood_score for row in Classifier.load(run).predict(photos / "test")]


@pytest.mark.slow
def test_patt_resumes_with_its_class_means_and_predicts_as_it_was_evaluated(tiny, photos, tmp_path):
    command = "train", tiny, "--config.method.name=patt"
    cocl(*command, f"--workdir={tmp_path}/whole")
    cocl(*command, f"--workdir={tmp_path}/broken", "--config.train.steps=9")
    cocl(*command, f"--workdir={tmp_path}/broken")
    run = tmp_path / "broken"
    np.testing.assert_array_equal(helpers.state(run), helpers.state(tmp_path / "whole"))
    assert helpers.metrics(run)["accuracy_uncalibrated"]["head"] > 90
    assert predicted_scores(run, photos) == pytest.approx(stored_scores(run), abs=1e-3)
    assert "match JAX's" in cocl("export", f"--workdir={run}", f"--output={run}/a.onnx").err

    assert not Classifier.load(run).settings.method.unit_features
    record = json.loads((run / "config.json").read_text())
    del record["config"]["method"]["unit_features"]  # as format 1 first stored it
    migrated = migrate.record(record | {"format": 1, "fingerprints": {}}, run)
    assert migrated["config"]["method.unit_features"]


@pytest.mark.slow
def test_adaptod_tunes_only_its_last_layer(tiny, photos, tmp_path):
    command = "train", tiny, f"--workdir={tmp_path}", "--config.method.name=adaptod"
    cocl(*command, "--config.train.steps=51")  # the whole of the first stage
    before = Classifier.load(tmp_path).encoder.weights["variables"]
    cocl(*command)
    after = Classifier.load(tmp_path).encoder.weights["variables"]
    old, new = (variables["params"].pop("classifier")["kernel"] for variables in (before, after))
    np.testing.assert_equal(before, after)
    assert (old != new).any()
    assert predicted_scores(tmp_path, photos) == pytest.approx(stored_scores(tmp_path), abs=1e-3)
