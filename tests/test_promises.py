"""What every later version must keep. Add to `released/`; never change what it holds."""

import json
import os
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import cocl_jax
from cocl_jax.runs.config import flatten, resolve
from cocl_jax.runs.settings import DEFAULTS, FREE_ON_RESUME
from cocl_jax.support.compiling import cpu_has_bfloat16
from tests import helpers

RELEASED = Path(__file__).parent / "released"


def test_every_config_key_is_documented():
    page = (helpers.ROOT / "docs" / "configuration.md").read_text()
    rows = re.findall(
        r"(?m)^\| (`.*?) \|(.*?)\| ", page[page.index("## Keys") : page.index("## Validation")]
    )
    documented = {}
    for names, defaults in rows:
        keys = re.findall(r"`([\w.]+)`", names)
        values = defaults.strip().replace("`", "").split(", ")
        documented |= dict(zip(keys, values * len(keys) if values == [""] else values, strict=True))
        assert all((key in FREE_ON_RESUME) == names.endswith("*") for key in keys), keys
    assert documented.keys() == DEFAULTS.keys()
    assert flatten(resolve({}, documented)) == flatten(resolve({}, {}))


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
    before = (format_1 / "run/metrics.json").read_bytes()
    assert "already trained" in helpers.cocl("train", *flags, f"--workdir={format_1}/run").err
    assert (format_1 / "run/format-1-metrics.json").read_bytes() == before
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
    found = json.loads(Path("m.json").read_text())
    tested = sum(x["tested"] for x in found["classes"].values())
    # Its split parted some copies. Those that are now left out had been given a wrong class.
    before = tested + found["left_out"].get("test", 0)
    assert found["accuracy"]["all"] * tested == pytest.approx(expected["accuracy"] * before)
    steps = {"tuned": 4, "custom": 20}.get(name)
    more = [f"--config.train.steps={steps + 1}"] if steps else []
    said = helpers.cocl("train", *expected["flags"], *more, f"--workdir={name}")
    assert not steps or f"Resuming from step {steps} " in said.err
    assert cocl_jax.Classifier.load(name).class_names == ("NA", "crow", "wren")
    assert json.loads(Path(name, "config.json").read_text())["format"] == 3
    before = helpers.metrics(Path(name))
    helpers.cocl("train", f"--workdir={name}")  # its own config
    assert helpers.metrics(Path(name))["accuracy"] == before["accuracy"]


@pytest.fixture
def format_2(tmp_path, monkeypatch):
    """Runs of format 2, as if they had been made in the working folder, and what they gave."""
    shutil.unpack_archive(RELEASED / "format_2.tar.xz", tmp_path, filter="data")
    with tarfile.open(RELEASED / "format_1_own_photos.tar.xz") as archive:  # the same weights
        archive.extract("vit/model.safetensors", tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)

    def moved(content):
        return content.replace(b"/tmp/released", bytes(tmp_path))

    for file in [*tmp_path.glob("*/config.json"), *tmp_path.glob("*/corrections-used.csv")]:
        file.write_bytes(moved(file.read_bytes()))
    for file in tmp_path.glob("*/examples.safetensors"):
        arrays = safetensors.numpy.load_file(file)
        names = {
            k: np.frombuffer(moved(x.tobytes()), "B") for k, x in arrays.items() if "names" in k
        }
        safetensors.numpy.save_file(arrays | names, file)
    return json.loads(Path("expected.json").read_text())


def assert_same_rows(model, expected):
    assert [*model.class_names] == expected["classes"]
    ours = [(*row[1:5], row.p_value) for row in model.predict("new")]
    assert ours == [pytest.approx(tuple(row), abs=2e-3) for row in expected["rows"]]


@pytest.mark.parametrize("name", ["cocl", "pool", "corrected", "pool.cocl"])
def test_a_model_of_format_2_opens_whole_and_unchanged(format_2, name):
    before, model = helpers.contents(Path()), cocl_jax.Classifier.load(name)
    assert_same_rows(model, format_2[name])
    (found,) = model.explain("new/a/00.png")
    assert [os.path.relpath(x.path) for x in found.neighbors] == format_2[name]["neighbors"]
    assert found.heatmap is not None and model.metrics == helpers.metrics(Path(name.split(".")[0]))
    assert helpers.contents(Path()) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cocl", "pool", "corrected"])
def test_a_run_of_format_2_finds_its_images_and_is_rewritten_by_its_command(format_2, name):
    before = helpers.metrics(Path(name))
    said = helpers.cocl("review", f"--workdir={name}", "new", "--output=review.html")
    assert "not found" not in said.out and "warning" not in said.err
    shutil.copytree("train/wren", "copies/wren")
    assert "every image of test" in helpers.refusal(
        "evaluate", f"--workdir={name}", "--config.data.test=copies"
    )
    helpers.cocl("evaluate", f"--workdir={name}", "--output=metrics.json")
    assert helpers.metrics(Path())["accuracy"] == before["accuracy"]
    helpers.cocl("train", *format_2[name]["flags"], f"--workdir={name}", "--overwrite")
    rows = cocl_jax.Classifier.load(name).predict("new")  # fitted again, by today's rules
    assert [x.label for x in rows] == [x[0] for x in format_2[name]["rows"]]
    assert not Path(name, "calibration.npz").exists()


@pytest.mark.slow
def test_a_stopped_run_of_format_2_ends_as_the_unbroken_one_did(format_2):
    said = helpers.cocl("train", *format_2["stopped"]["flags"], "--workdir=stopped")
    assert "Resuming from step 12 " in said.err
    np.testing.assert_allclose(
        *(helpers.state(Path(x).resolve()) for x in ("stopped", "cocl")), atol=0.02
    )


def test_a_stored_threshold_from_training_images_is_named_and_mended(format_2):
    np.savez("cocl/calibration.npz", **dict(np.load("cocl/calibration.npz")) | {"held_out": False})
    assert "on training images" in helpers.cocl("predict", "--workdir=cocl", "new").err
    helpers.cocl("train", "--workdir=cocl", "--overwrite")
    assert "on training images" not in helpers.cocl("predict", "--workdir=cocl", "new").err


@pytest.mark.parametrize(("megabytes", "expected"), [(1, "auto"), (0, "always")])
def test_a_run_that_augmented_only_if_it_streamed_keeps_its_recipe(stored, megabytes, expected):
    record = json.loads(Path("custom/config.json").read_text())
    del record["config"]["data"]["augment"]  # as format 1 first stored it
    record["config"]["data"]["device_megabytes"] = megabytes
    Path("custom/config.json").write_text(json.dumps(record))
    assert cocl_jax.Classifier.load("custom").settings.feed.augment == expected


def test_a_newer_format_is_refused(run):
    record = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(record | {"format": 4}))
    assert "Upgrade cocl-jax" in helpers.refusal("evaluate", f"--workdir={run}")
