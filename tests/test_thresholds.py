"""With nothing else held out, the test images set the threshold, and never the training images."""

import json
import shutil

import numpy as np
import pytest

from cocl_jax import Classifier
from cocl_jax.openset import p_values
from tests import helpers
from tests.helpers import cocl, refusal


def test_new_known_images_are_accepted_at_the_rate_that_was_asked(run, tiny, tmp_path):
    """With 500 test images, one threshold's rate has a standard error of one point."""
    test = helpers.write_classes(tmp_path / "test", dict.fromkeys(helpers.COUNTS, 100), seed=8)
    cocl("train", tiny, f"--workdir={run}", f"--config.data.test={test}")
    new = helpers.write_classes(tmp_path / "new", dict.fromkeys(helpers.COUNTS, 200), seed=9)
    rows = Classifier.load(run).predict(new)
    assert 92 <= 100 * np.mean([not row.is_unknown for row in rows]) <= 98
    thresholds = helpers.metrics(run)["thresholds"]
    assert thresholds["images"] == 500 and thresholds["held_out"] and thresholds["cross_fitted"]


def test_an_image_has_no_say_in_its_own_cross_fitted_p_value():
    rng, groups = np.random.default_rng(0), np.arange(400) // 4
    scores, logits = rng.normal(size=400).astype("f"), np.zeros((400, 2), "f")
    scores[:4] += 100
    found = p_values.cross_fitted(
        p_values.Scores(scores, logits, groups % 2, np.array([9, 9]), groups)
    )
    # Each of the burst's four is odder than all 360 images of the other nine folds.
    assert found[:4] == pytest.approx(1 / 361)
    assert np.mean(found <= 0.05) == pytest.approx(0.05, abs=0.015)


def test_other_test_images_are_judged_by_the_stored_threshold(run, tmp_path):
    dim = helpers.write_noise(tmp_path / "other/robin", 30, seed=5).parent
    cocl("evaluate", f"--workdir={run}", f"--config.data.test={dim}", f"--output={run}/m.json")
    found = json.loads((run / "m.json").read_text())
    accepted = np.mean([not row.is_unknown for row in Classifier.load(run).predict(dim)])
    assert found["accepted"]["all"] == pytest.approx(100 * accepted)
    assert "cross_fitted" not in found["thresholds"]


def test_copies_of_training_images_among_the_test_images_do_not_set_it(tiny, photos, run, tmp_path):
    mixed = shutil.copytree(photos / "test", tmp_path / "mixed")
    for file in (photos / "train/robin").iterdir():
        shutil.copy(file, mixed / "robin" / f"copy {file.name}")
    cocl("train", tiny, f"--workdir={run}", f"--config.data.test={mixed}")
    assert helpers.metrics(run)["thresholds"]["images"] == 103
    said = refusal("train", tiny, f"--workdir={tmp_path}/new", "--config.data.test=train")
    assert "has 0" in said and "data.calibration" in said and not (tmp_path / "new").exists()


def test_a_fitted_head_on_a_trained_network_does_not_use_the_training_images_either(tiny, run):
    cocl("train", tiny, f"--workdir={run}", "--config.eval.head=discriminant")
    thresholds = helpers.metrics(run)["thresholds"]
    assert thresholds["images"] == 103 and thresholds["cross_fitted"]
