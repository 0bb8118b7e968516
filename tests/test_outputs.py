"""`cocl evaluate --outputs`: someone else's network."""

import json

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp, softmax
from sklearn.metrics import roc_auc_score

from cocl_jax import detectors
from tests.helpers import cocl, refusal


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    weight, bias = rng.uniform(0, 1, (4, 12)), rng.normal(size=4)
    labels = {"train": np.repeat(range(4), [8, 90, 40, 20]), "test": np.arange(60) % 4}
    features = {part: weight[y] + rng.uniform(0, 1, (len(y), 12)) for part, y in labels.items()}
    features |= {"ood_far_away": rng.uniform(0, 1.6, (30, 12)), "ood_b": rng.uniform(0, 2, (9, 12))}
    found = {"classifier_weight": weight, "classifier_bias": bias}
    for part, x in features.items():
        found |= {f"{part}_features": x, f"{part}_logits": x @ weight.T + bias}
    return found | {f"{part}_labels": y for part, y in labels.items()}


@pytest.fixture
def command(tmp_path):
    def saved(arrays, *flags):
        np.savez(tmp_path / "net.npz", **arrays)
        return "evaluate", f"--outputs={tmp_path}/net.npz", f"--output={tmp_path}/net.json", *flags

    return saved


@pytest.fixture
def evaluated(command, tmp_path):
    def run(*arguments):
        said = cocl(*command(*arguments))
        return json.loads((tmp_path / "net.json").read_text()), said

    return run


def auroc(arrays, score):
    known, unknown = (score(arrays[f"{part}_logits"]) for part in ("test", "ood_far_away"))
    return pytest.approx(100 * roc_auc_score([0] * 60 + [1] * 30, [*known, *unknown]))


def without(arrays, *endings):
    return {key: x for key, x in arrays.items() if not key.endswith(endings)}


@pytest.mark.slow
def test_every_detector_and_a_report(arrays, evaluated, tmp_path, drawn_plots):
    found, _ = evaluated(arrays | {"class_names": ["<b>", "x", "y", "z"]}, "--score=all")
    right = arrays["test_logits"].argmax(axis=1) == arrays["test_labels"]
    assert found["accuracy"]["all"] == pytest.approx(100 * right.mean())
    assert found["ood"]["far_away"]["auroc"] == auroc(arrays, lambda z: -softmax(z, 1).max(1))
    energy = found["scores"]["energy"]["ood"]["far_away"]
    assert energy["auroc"] == auroc(arrays, lambda z: -logsumexp(z, 1))
    assert set(found["scores"]) == set(detectors.names())
    assert found["classes"]["<b>"]["training"] == 8 and found["thresholds"]["cross_fitted"]
    page = (tmp_path / "net.html").read_text()
    assert "Every score" in page and "<td>&lt;b&gt;</td>" in page and "image/svg" in page


def test_a_detector_that_lacks_what_it_needs_is_skipped(arrays, evaluated, command):
    found, said = evaluated(without(arrays, "_features"), "--score=all")
    assert set(found["scores"]) == {"method", "msp", "energy", "max_logit", "gen"}
    assert "needs features: mahalanobis" in said.out
    no_layer = without(arrays, "_weight", "_bias")
    assert "needs a linear last layer" in refusal(*command(no_layer, "--score=vim"))
    arrays["classifier_weight"] = arrays["classifier_weight"][::-1]
    assert "do not turn train_features into" in cocl(*command(arrays)).err


def test_an_outlier_class_and_held_out_images(arrays, evaluated):
    arrays = without(arrays, "_features")
    for key in [key for key in arrays if key.endswith("_logits")]:
        arrays[key] = np.column_stack([arrays[key], np.arange(len(arrays[key])) % 3])
    arrays |= {f"calibration_{kind}": arrays[f"train_{kind}"] for kind in ("logits", "labels")}
    found, said = evaluated(arrays)
    assert "taken as an outlier class" in said.out and found["thresholds"]["held_out"]
    assert found["ood"]["far_away"]["auroc"] == auroc(arrays, lambda z: softmax(z, 1)[:, 4])


def test_training_images_that_were_learnt_by_heart_never_set_the_threshold(arrays, evaluated):
    arrays = without(arrays, "_features")
    arrays["train_logits"] = 20 * np.eye(4)[arrays["train_labels"]]  # learnt by heart
    found, said = evaluated(arrays)
    assert found["accepted"]["all"] > 90 and "from 60 test images" in said.out
    arrays |= {f"calibration_{kind}": arrays[f"train_{kind}"] for kind in ("logits", "labels")}
    said = evaluated(arrays)[1].out
    assert "Only 0% of known images" in said and "data.groups" in said
    assert "data.calibration" not in said


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("train_labels", lambda y: y + 1, "train_labels holds 4"),
        ("train_labels", lambda y: y.clip(1), "no image of class 0"),
        ("test_labels", lambda y: y - 1, "belong in ood_NAME_logits"),
        ("test_labels", lambda y: y[1:], "test_labels has shape (59,), where (60)"),
        ("test_labels", lambda y: y.astype(object), "never loaded"),
        ("test_logits", lambda z: z * np.nan, "test_logits must hold finite"),
        ("train_logits", lambda z: softmax(z, 1), "holds probabilities"),
        ("ood_b_features", lambda x: x[:, 1:], "ood_b_features has shape"),
        ("classifier_weight", np.transpose, "where (4, 12) would fit"),
    ],
)
def test_a_faulty_file_is_refused(arrays, command, tmp_path, key, change, message):
    assert message in refusal(*command(arrays | {key: change(arrays[key])}))
    assert [path.name for path in tmp_path.iterdir()] == ["net.npz"]


def test_a_misspelt_array_and_a_page_in_the_way(arrays, command, tmp_path):
    arrays["test_label"] = arrays.pop("test_labels")
    assert "Did you mean test_labels?" in cocl(*command(arrays), status=1).err
    (tmp_path / "net.html").write_text("<!doctype html>\n<html>mine")
    assert "already exists" in refusal(*command(arrays))


@pytest.mark.parametrize("part", ["train", "test", "ood"])
@pytest.mark.parametrize("squash", [softmax, log_softmax])
def test_probabilities_are_refused_in_every_part(arrays, command, part, squash):
    key = next(x for x in arrays if x.startswith(part) and x.endswith("_logits"))
    arrays[key] = squash(arrays[key], axis=1)
    assert f"{key} holds" in refusal(*command(arrays))
