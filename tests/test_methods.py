"""Each method against its formula, worked in NumPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, logsumexp, softmax

from cocl_jax import Batch, UserError, methods
from cocl_jax.encoders.network import Outputs
from tests import helpers

COUNTS = np.array([50, 30, 10, 6, 4])
PRIOR = COUNTS / 100
LABELS = np.array([0, 3, 4, 1, 0, 3, 4, 4])
SHARES = np.array([0.6, 0.2, 0.1, 0.1, 0], "f")


def make(name, outliers=6, **settings):
    method, rng = methods.build({"name": name, **settings}), np.random.default_rng(0)

    def outputs(rows):
        z = rng.normal(size=(rows, 4)).astype("f")
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        return Outputs(rng.normal(3, 2, (rows, 5 + method.outlier_class)).astype("f"), z, z)

    prototypes, key = rng.normal(size=(2, 4)).astype("f"), jax.random.key(0)
    known, outliers = outputs(8), outputs(outliers)
    means = rng.uniform(0, 0.45, (5, 4)).astype("f")
    return method, Batch(known, LABELS, outliers, COUNTS, key, prototypes, SHARES, means)


def surprise(logits, labels=LABELS):
    return -log_softmax(logits, axis=1)[np.arange(len(logits)), labels]


def uniformity(logits):
    return np.mean(logsumexp(logits, axis=1) - logits.mean(axis=1))


def hinge(x):
    return np.maximum(x, 0) ** 2


def assert_loss(method, batch, expected, stage=-1, rel=1e-5):
    assert method.stages()[stage].loss(batch)["loss"] == pytest.approx(float(expected), rel=rel)


def test_msp():
    method, batch = make("msp")
    assert_loss(method, batch, surprise(batch.known.logits).mean())
    top = softmax(batch.known.logits, axis=1).max(axis=1)
    np.testing.assert_allclose(method.score(batch.known.logits, COUNTS), np.log(1 / top - 1), 1e-4)


def test_oe():
    method, batch = make("oe")
    expected = surprise(batch.known.logits).mean() + 0.5 * uniformity(batch.outliers.logits)
    assert_loss(method, batch, expected)


@pytest.mark.parametrize(
    ("name", "settings"), [("ocl", {}), ("cocl", {"tail_weight": 0, "head_weight": 0})]
)
def test_ocl_is_cocl_without_its_parts(name, settings):
    method, batch = make(name, **settings)
    expected = (
        surprise(batch.known.logits).mean() + 0.05 * surprise(batch.outliers.logits, 5).mean()
    )
    assert_loss(method, batch, expected)


@pytest.mark.parametrize(("off", "on", "weight"), [("tail", "head", 0.1), ("head", "tail", 0.05)])
def test_each_part_of_cocl_switches_off_alone(off, on, weight):
    method, batch = make("cocl", **{f"{off}_weight": 0})
    z, outliers = batch.known.embeddings, batch.outliers.embeddings
    batch = batch._replace(labels=(labels := np.array([2, 3, 4, 1, 2, 3, 4, 4])))  # one head row
    prototypes = batch.prototypes / np.linalg.norm(batch.prototypes, axis=1, keepdims=True)
    to_rivals = z[labels >= 3] @ np.vstack([prototypes, outliers]).T / 0.07
    farthest, to_head = (cdist(outliers, x, "sqeuclidean").max(axis=1) for x in (outliers, z[3:4]))
    terms = {
        "tail": surprise(to_rivals, labels[labels >= 3] - 3).mean(),
        "head": np.maximum(farthest - to_head + 1, 0).mean(),
    }
    ocl = surprise(batch.known.logits, labels).mean()
    ocl += 0.05 * surprise(batch.outliers.logits, 5).mean()
    assert terms[off] > 0
    assert_loss(method, batch, ocl + weight * terms[on])
    logits = batch.known.logits
    np.testing.assert_array_equal(make("cocl", tau=0)[0].calibrate(logits, COUNTS), logits)


def test_energy_oe():
    method, batch = make("energy_oe")
    known, outliers = (-logsumexp(x.logits, axis=1) for x in (batch.known, batch.outliers))
    cross_entropy = surprise(batch.known.logits).mean()
    assert_loss(method, batch, cross_entropy, stage=0)
    assert_loss(
        method,
        batch,
        cross_entropy + 0.1 * (hinge(known + 23).mean() + hinge(-5 - outliers).mean()),
    )
    np.testing.assert_allclose(method.score(batch.known.logits, COUNTS), known, 1e-5)


def test_berl():
    method, batch = make("berl")
    known, outliers = (-logsumexp(x.logits, axis=1) for x in (batch.known, batch.outliers))
    z = softmax(batch.outliers.logits, axis=1) @ (SHARES**0.75 / (SHARES**0.75).sum())
    regulariser = hinge(known + 23).mean() + z @ hinge(-5 + 10 * z - outliers) / z.sum()
    assert_loss(method, batch, surprise(batch.known.logits).mean() + 0.1 * regulariser)


def test_open_sampling_draws_and_weighs_by_the_complement():
    method, batch = make("open_sampling", outliers=40_000)
    logits = np.tile(np.float32([4, 3, 2, 1, 0]), (40_000, 1))
    q = PRIOR.max() + PRIOR.min() - PRIOR
    expected = surprise(batch.known.logits).mean() - q**2 @ log_softmax(logits[0]) / (q**2).sum()
    assert_loss(
        method, batch._replace(outliers=batch.outliers._replace(logits=logits)), expected, rel=3e-3
    )


def test_class_prior():
    method, batch = make("class_prior")
    logits, p = batch.known.logits, softmax(batch.known.logits, axis=1)
    cosine = p @ PRIOR / np.linalg.norm(p, axis=1) / np.linalg.norm(PRIOR)
    expected = -logsumexp(logits, axis=1) * (1 - cosine)
    np.testing.assert_allclose(method.score(logits, COUNTS), expected, 1e-4)
    other = make("class_prior", rule="rp_msp")[0]
    np.testing.assert_allclose(other.score(logits, COUNTS), -(p - PRIOR).max(axis=1), 1e-4)


def test_pascl():
    method, batch = make("pascl")
    z, tail, each = batch.known.embeddings, np.flatnonzero(LABELS >= 3), []
    for i in tail:
        rivals = [z[a] for a in tail if a != i] + list(batch.outliers.embeddings)
        total = logsumexp([z[i] @ rival / 0.07 for rival in rivals])
        twins = [j for j in tail if j != i and LABELS[j] == LABELS[i]]
        each.append(np.mean([total - z[i] @ z[j] / 0.07 for j in twins]))
    oe = surprise(batch.known.logits).mean() + 0.5 * uniformity(batch.outliers.logits)
    assert_loss(method, batch, oe + 0.1 * np.mean(each), stage=0)
    assert_loss(method, batch, surprise(batch.known.logits + np.log(PRIOR)).mean(), stage=1)


def test_reweighting():
    method, batch = make("oe", correction="reweight", outlier_weight=0)
    weights = 1 / (1 - 0.9999**COUNTS)
    assert_loss(
        method, batch, (weights[LABELS] / weights.mean() * surprise(batch.known.logits)).mean()
    )


def test_tau_norm():
    layer = {"kernel": np.float32([[3, 0], [4, 2]]), "bias": np.ones(2)}
    adjusted = make("ocl", correction="tau_norm")[0].adjust_classifier(layer)
    np.testing.assert_allclose(adjusted["kernel"], [[0.6, 0], [0.8, 1]], 1e-6)
    assert not adjusted["bias"].any()


def test_logit_adjustment_follows_training_for_oe_and_enters_it_for_ocl():
    method, batch = make("oe", correction="logit_adjustment")
    expected = batch.known.logits - np.log(PRIOR)
    np.testing.assert_allclose(method.calibrate(batch.known.logits, COUNTS), expected, 1e-5)
    method, batch = make("ocl", correction="logit_adjustment")
    known, outliers = (x.logits + np.log([*PRIOR, 1]) for x in (batch.known, batch.outliers))
    assert_loss(method, batch, surprise(known).mean() + 0.05 * surprise(outliers, 5).mean())


@pytest.mark.parametrize("name", methods.METHODS)
def test_gradients_are_finite_on_a_batch_of_one_class_and_extreme_logits(name):
    method, batch = make(name)
    if name == "patt":  # it has means for each of two views
        batch = batch._replace(class_means=np.stack([batch.class_means] * 2))
    extreme = [side._replace(logits=100 * side.logits) for side in (batch.known, batch.outliers)]

    def total(known, outliers):
        changed = batch._replace(known=known, outliers=outliers, labels=np.full(8, 2))
        return sum(stage.loss(changed)["loss"] for stage in method.stages())

    gradients = jax.tree.leaves(jax.jit(jax.grad(total, (0, 1)))(*extreme))
    assert all(np.isfinite(x).all() for x in gradients)
    assert any(x.any() for x in gradients)


@pytest.mark.slow
def test_a_method_from_a_file_outside_the_package(tiny, tmp_path):
    example = helpers.ROOT / "examples" / "logit_norm.py"
    assert len(example.read_text().splitlines()) <= 40
    flags = f"--config.method.name={example}:LogitNorm", "--config.method.temperature=0.1"
    helpers.cocl("train", tiny, f"--workdir={tmp_path}", *flags)
    assert helpers.metrics(tmp_path)["accuracy"]["head"] > 90
    assert helpers.history(tmp_path)[-1]["loss"] < helpers.history(tmp_path)[0]["loss"]


def test_adjusted_smooths_its_labels_towards_the_prior():
    method, batch = make("adjusted", outliers=0, label_smoothing=0.2)
    targets = 0.8 * np.eye(6)[batch.labels] + 0.2 * np.array([*PRIOR, 0])
    logits = batch.known.logits + np.log([*PRIOR, 1])
    assert_loss(method, batch, -(targets * log_softmax(logits, axis=1)).sum(axis=1).mean())
    with pytest.raises(UserError, match="label_smoothing"):
        make("adjusted", label_smoothing=1.0)


def test_adjusted_with_and_without_outliers():
    method, batch = make("adjusted")
    known, outliers = (x.logits + np.log([*PRIOR, 1]) for x in (batch.known, batch.outliers))
    assert_loss(method, batch, surprise(known).mean() + 0.3 * surprise(outliers, 5).mean())
    assert_loss(*make("adjusted", outliers=0), surprise(known).mean())
    np.testing.assert_allclose(method.score(known, COUNTS), -logsumexp(known[:, :5], axis=1), 1e-5)
    share = np.exp(-surprise(known, 5))
    odds = make("adjusted", outlier_score=True)[0].score(known, COUNTS)
    np.testing.assert_allclose(odds, np.log(share / (1 - share)), 1e-4)
    blended = make("adjusted", outlier_score=True, outlier_logit_weight=0.25)[0]
    expected = known[:, 5] / 4 - logsumexp(known[:, :5], axis=1)
    np.testing.assert_allclose(blended.score(known, COUNTS), expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "variant", "weights"),
    [
        ("cifar10lt", "released", (0.05, 0.05, 0.1)),
        ("stand_in:cifar100lt", "released", (0.05, 0.05, 0.1)),
        ("imagenetlt", "released", (0.02, 0.01, 0.01)),
        ("imagenetlt:paper", "paper", (0.05, 0.05, 0.1)),
        ("small:cifar10lt", "paper", (0.05, 0.05, 0.1)),
    ],
)
def test_the_variant_and_weights_of_each_config(name, variant, weights):
    method = helpers.settings(name).method
    assert method.variant == variant
    assert (method.outlier_weight, method.tail_weight, method.head_weight) == weights
