"""Validation during a run."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from cocl_jax import Classifier
from cocl_jax.data import datasets
from tests import helpers


@pytest.mark.slow
def test_validation_is_logged_and_leaves_the_weights_alone(tiny, photos, trained, tmp_path):
    flags = "train.validate_every=25", "data.validation=train", "data.validation_ood=ood"
    helpers.cocl("train", tiny, f"--workdir={tmp_path}", *(f"--config.{x}" for x in flags))
    np.testing.assert_array_equal(helpers.state(tmp_path), helpers.state(trained))
    lines = [line for line in helpers.history(tmp_path) if "validation/auroc" in line]
    assert [line["step"] for line in lines] == [25, 50, 60]
    known, unknown = (Classifier.load(trained).predict(photos / x) for x in ("train", "ood"))
    right = [f"/{row.label}/" in row.path for row in known]
    assert lines[-1]["validation/accuracy_all"] == pytest.approx(100 * np.mean(right))
    auroc = roc_auc_score([0] * 85 + [1] * 21, [row.ood_score for row in known + unknown])
    assert lines[-1]["validation/auroc"] == pytest.approx(100 * auroc)
    assert b"validation/accuracy_tail" in next(tmp_path.glob("tensorboard/*")).read_bytes()


def test_only_images_that_are_neither_trained_nor_tested_on_stand_in(photos):
    def opened(**data):
        named = helpers.settings(f"{photos}/tiny.py", {f"data.{k}": data[k] for k in data}).sets
        known = datasets.read(named)
        spare = datasets.validation_known(named, known), datasets.validation_unknown(named, known)
        sets = known.train, known.test, known.outliers, *spare
        return [{ref.name for ref in x.refs} if x else set() for x in sets]

    assert opened()[3:] == [set(), set()]
    train, test, outliers, known, unknown = opened(test="", imbalance=40, max_outliers=25)
    assert len(train | test | known) == len(train) + len(test) + len(known) == 85 and known
    assert len(unknown) == 15 and not unknown & outliers
