"""What every later version must keep. Add to `released/`; never change what it holds."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import cocl_jax
from cocl_jax.runs.defaults import DEFAULTS
from cocl_jax.support.compiling import cpu_has_bfloat16
from tests import helpers

RELEASED = Path(__file__).parent / "released"


def test_every_config_key_is_documented():
    page = (helpers.ROOT / "docs" / "configuration.md").read_text()
    assert set(DEFAULTS) <= set(re.findall(r"`([\w.]+)`", page))


@pytest.fixture
def format_1(tmp_path):
    shutil.unpack_archive(RELEASED / "format_1.tar", tmp_path, filter="data")
    return tmp_path


def test_a_run_of_format_1_predicts_as_it_did(format_1):
    expected = json.loads((format_1 / "predictions.json").read_text())
    ours = cocl_jax.Classifier.load(format_1 / "run").predict(np.load(format_1 / "pictures.npy"))
    assert [row[1:5] for row in ours] == [pytest.approx(tuple(row), abs=1e-3) for row in expected]
    cocl_jax.Classifier.load(format_1 / "run").save(file := format_1 / "model.cocl")
    assert cocl_jax.Classifier.load(file).predict(np.load(format_1 / "pictures.npy")) == ours


def test_a_run_of_format_1_has_no_p_values_and_says_how_to_get_them(format_1):
    command = "predict", f"--workdir={format_1}/run", format_1 / "pictures.npy"
    assert helpers.cocl(*command).out.splitlines()[1].endswith(",,")
    assert "repeat its training command" in helpers.refusal(*command, "--acceptance=0.9")


@pytest.mark.slow
def test_a_run_of_format_1_gets_p_values_from_its_training_command(format_1):
    flags = [*json.loads((format_1 / "flags.json").read_text()), "--config.train.steps=40"]
    before = (format_1 / "run/calibration.npz").read_bytes()
    assert "already trained" in helpers.cocl("train", *flags, f"--workdir={format_1}/run").err
    assert (format_1 / "run/earlier/calibration.npz").read_bytes() == before
    p = cocl_jax.Classifier.load(format_1 / "run").p_value(np.load(format_1 / "pictures.npy"))
    assert ((p > 0) & (p <= 1)).all()


@pytest.mark.slow
def test_a_run_of_format_1_resumes(format_1):
    settings = json.loads((format_1 / "flags.json").read_text())
    result = helpers.cocl(
        "train", *settings, "--config.train.steps=42", f"--workdir={format_1}/run"
    )
    assert "Resuming from step 40 " in result.err
    assert [line["step"] for line in helpers.history(format_1 / "run")] == [10, 20, 30, 40, 42]
    assert cocl_jax.Classifier.load(format_1 / "run").settings.model.dtype == "float32"


@pytest.mark.slow
def test_a_run_of_format_1_exports(format_1):
    pytest.importorskip("onnxruntime")
    result = helpers.cocl("export", f"--workdir={format_1}/run", f"--output={format_1}/model.onnx")
    assert "match JAX's" in result.err


@pytest.fixture(params=["photos", "tuned", "custom"])
def stored(request, tmp_path, monkeypatch):
    """A run of format 1 in the working folder, with its photos, and what its release gave."""
    shutil.unpack_archive(RELEASED / "format_1_own_photos.tar.xz", tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return request.param, json.loads(Path("expected.json").read_text())[request.param]


def test_stored_runs_on_own_photos_predict_as_they_did(stored):
    name, expected = stored
    ours = [(*row[1:5], row.p_value) for row in cocl_jax.Classifier.load(name).predict("new")]
    # A transformer rounds otherwise where the processor has bfloat16.
    slack = 0.3 if name != "custom" and cpu_has_bfloat16() else 2e-3
    assert ours == [pytest.approx(tuple(row), abs=slack) for row in expected["rows"]]


@pytest.mark.slow
def test_stored_runs_on_own_photos_find_their_split_and_resume(stored):
    name, expected = stored
    helpers.cocl("evaluate", f"--workdir={name}", "--config.data.train=train", "--output=m.json")
    assert json.loads(Path("m.json").read_text())["accuracy"]["all"] == expected["accuracy"]
    steps = {"tuned": 4, "custom": 20}.get(name)
    more = [f"--config.train.steps={steps + 1}"] if steps else []
    said = helpers.cocl("train", *expected["flags"], *more, f"--workdir={name}")
    assert not steps or f"Resuming from step {steps} " in said.err
    assert cocl_jax.Classifier.load(name).class_names == ("NA", "crow", "wren")
    assert json.loads(Path(name, "config.json").read_text())["format"] == 2
    before = helpers.metrics(Path(name))
    helpers.cocl("train", f"--workdir={name}")  # its own config
    assert helpers.metrics(Path(name))["accuracy"] == before["accuracy"]


def test_a_newer_format_is_refused(run):
    record = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(record | {"format": 3}))
    assert "Upgrade cocl-jax" in helpers.refusal("evaluate", f"--workdir={run}")
