"""A researcher's own method, backbone and detector, and the rule on what may be executed."""

import json
import runpy
import shutil

import numpy as np
import pytest

from cocl_jax import Classifier, UserError
from cocl_jax.support import python_files
from tests import helpers
from tests.helpers import cocl, refusal

EXAMPLES = helpers.ROOT / "examples"
NEAREST_MEAN = f"{EXAMPLES}/nearest_mean.py:NearestMean"
# For each key, a file's text that gives the tiny run's own setting another name.
ALIASES = {
    "method.name": "from cocl_jax.methods import COCL as Own",
    "model.name": "from cocl_jax.encoders.backbones import BACKBONES; Own = BACKBONES['tiny']",
    "eval.score": "from cocl_jax.detectors.of_logits import MethodScore as method; Own = method",
}


def store(run, key, value, without=None):
    record, (section, name) = json.loads((run / "config.json").read_text()), key.split(".")
    record["config"][section][name] = value
    record.pop(without, None)
    (run / "config.json").write_text(json.dumps(record))


@pytest.mark.parametrize("without", [None, "origin"])  # the first release stored no origin
@pytest.mark.parametrize("key", python_files.KEYS)
def test_a_received_run_executes_only_what_this_user_names(
    run, tiny, photos, tmp_path, monkeypatch, key, without
):
    monkeypatch.chdir(tmp_path)
    file, mark = tmp_path / "own.py", tmp_path / "ran"
    file.write_text(f"open({str(mark)!r}, 'w')\n{ALIASES[key]}\n")
    for value in (f"{file}:Own", "own.py:Own", [f"{file}:Own"], f"{file}/:Own"):
        store(run, key, value, without)
        for command in (("predict", photos / "ood"), ("evaluate",), ("train", tiny)):
            refusal(*command, f"--workdir={run}")
        assert not mark.exists()
    store(run, key, "/elsewhere/theirs.py:Own", without)
    with pytest.raises(UserError, match=f"{key} is /elsewhere/theirs.py:Own.*--method_file"):
        Classifier.load(run)
    assert Classifier.load(run, method_file=file).class_names == tuple(helpers.COUNTS)
    assert mark.exists()


def test_naming_one_file_does_not_permit_another(run, tmp_path):
    for key, name in (("method.name", "a.py"), ("model.name", "b.py")):
        (tmp_path / name).write_text(ALIASES[key])
        store(run, key, f"{tmp_path}/{name}:Own")
    with pytest.raises(UserError, match=r"model\.name is .*b\.py"):
        Classifier.load(run, method_file=tmp_path / "a.py")
    assert Classifier.load(run, [tmp_path / "b.py", tmp_path / "a.py"]).head.calibration


def distances_to_the_nearest_mean(classifier, photos):
    train, ood = classifier.embed(photos / "train"), classifier.embed(photos / "ood")
    means = [x.mean(axis=0) for x in np.split(train, np.cumsum([*helpers.COUNTS.values()])[:-1])]
    return np.linalg.norm(ood[:, None] - means, axis=-1).min(axis=1)


def test_evaluate_takes_a_detector_from_a_file(run, photos):
    cocl("evaluate", f"--workdir={run}", f"--score={NEAREST_MEAN}")
    (file,) = run.glob("evaluations/*/scores.csv")
    rows = [line.split(",") for line in file.read_text().splitlines()]
    scores = [float(row[rows[0].index("ood_score")]) for row in rows[-21:]]
    expected = distances_to_the_nearest_mean(Classifier.load(run), photos)
    np.testing.assert_allclose(scores, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        (f"eval.score={EXAMPLES}/nearest_mean.py", "needs the class as well as the file"),
        (f"eval.score={EXAMPLES}/small_cnn.py:SmallCNN", "derives from cocl_jax.detectors"),
        (f"model.name={NEAREST_MEAN}", "derives from flax.linen.Module"),
        ("model.name=absent.py:Net", "There is no file"),
    ],
)
def test_a_wrong_name_is_explained(tiny, tmp_path, flag, message):
    assert message in refusal("train", tiny, f"--config.{flag}", f"--workdir={tmp_path}/run")


@pytest.mark.slow
def test_an_own_backbone_and_detector_train_predict_move_and_export(tiny, photos, tmp_path):
    mine, run = shutil.copytree(EXAMPLES, tmp_path / "mine"), f"--workdir={tmp_path}/run"
    detector = mine / "nearest_mean.py"  # a field may have the name of a stored array of ours
    detector.write_text(detector.read_text().replace("means", "offsets"))
    own = f"model.name={mine}/small_cnn.py:SmallCNN", f"eval.score={detector}:NearestMean"
    cocl("train", tiny, run, *(f"--config.{flag}" for flag in own))
    assert helpers.metrics(tmp_path / "run")["accuracy"]["head"] > 90
    classifier = Classifier.load(tmp_path / "run")
    scores = [row.ood_score for row in classifier.predict(photos / "ood")]
    np.testing.assert_allclose(scores, distances_to_the_nearest_mean(classifier, photos), atol=1e-3)
    moved = mine.rename(tmp_path / "moved")
    files = [f"--method_file={moved}/{name}.py" for name in ("small_cnn", "nearest_mean")]
    assert "match JAX's" in cocl("export", run, *files, f"--output={tmp_path}/a.onnx").err


@pytest.mark.slow
def test_the_nnx_example_learns():
    found = runpy.run_path(f"{EXAMPLES}/nnx_loop.py")
    assert found["accuracy"] > 0.6 and found["auroc"] > 70
