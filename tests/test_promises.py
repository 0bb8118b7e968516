"""What every later version must keep. Add to these files; never change or remove what they hold."""

import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import cocl_jax
from cocl_jax import detectors, methods
from cocl_jax.cli import flags
from cocl_jax.models.compiling import cpu_has_bfloat16
from cocl_jax.runs import config
from cocl_jax.runs.defaults import DEFAULTS
from scripts import write_api
from tests import helpers

RELEASED = Path(__file__).parent / "released"
CLASSIFIER = (
    "load",
    "from_torch",
    "logits",
    "embed",
    "predict",
    "predict_iter",
    "p_value",
    "with_acceptance",
)


def interface():
    things = {name: getattr(cocl_jax, name) for name in cocl_jax.__all__}
    for name in ("losses", "scores", "priors"):
        members = vars(module := things.pop(name)).items()
        own = [(key, x) for key, x in members if getattr(x, "__module__", "") == module.__name__]
        things |= {f"{name}.{key}": x for key, x in own if key[0] != "_"}
    members = write_api.MEMBERS[cocl_jax.OpenSetClassifier]
    things |= {f"OpenSetClassifier.{x}": getattr(cocl_jax.OpenSetClassifier, x) for x in members}
    module = things.pop("detectors")
    things |= {f"detectors.{name}": getattr(module, name) for name in ("get", "names")}
    things |= {f"Detector.{name}": getattr(module.Detector, name) for name in ("fit", "score")}
    things |= {f"Classifier.{name}": getattr(cocl_jax.Classifier, name) for name in CLASSIFIER}
    things |= {
        f"Method.{name}": x
        for name, x in vars(cocl_jax.Method).items()
        if name[0] != "_" and callable(x)
    }
    lines = {things.pop(name).__name__ for name in ("Classifier", "UserError")}
    lines |= {f"{name}({', '.join(inspect.signature(x).parameters)})" for name, x in things.items()}
    for name, parser in flags.build_parsers()[1].items():
        lines |= {
            f"cocl {name} {flag}" for flag in parser._option_string_actions if "-h" not in flag
        }
    lines |= {f"config.{key} = {value!r}" for key, value in DEFAULTS.items()}
    for name in methods.METHODS:
        lines |= {f"method {name}"} | {
            f"method {name}: {k} = {v!r}" for k, v in methods.defaults(name).items()
        }
    shipped = {
        f"shipped {path.relative_to(config.SHIPPED)}" for path in config.SHIPPED.rglob("*.py")
    }
    return sorted(lines | shipped | {f"score {name}" for name in detectors.names()})


def test_the_public_interface_is_the_pinned_one():
    pinned, ours = set((RELEASED / "interface.txt").read_text().splitlines()), set(interface())
    assert not ours - pinned
    for gone in pinned - ours:  # only a call with further parameters may take a line's place
        assert any(line.startswith(gone.removesuffix(")") + ", ") for line in ours), gone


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


def test_a_run_of_format_1_has_no_p_values_and_says_how_to_get_them(format_1):
    command = "predict", f"--workdir={format_1}/run", format_1 / "pictures.npy"
    assert helpers.cocl(*command).out.splitlines()[1].endswith(",,")
    assert "eval.thresholds=p_values" in helpers.refusal(*command, "--acceptance=0.9")


@pytest.mark.slow
def test_a_run_of_format_1_keeps_its_thresholds_until_it_is_asked(format_1):
    flags = [*json.loads((format_1 / "flags.json").read_text()), "--config.train.steps=40"]
    command, file = ("train", *flags, f"--workdir={format_1}/run"), format_1 / "run/calibration.npz"
    before = [2.8689, 2.4698, 2.7484, 2.7484, 2.7484, 2.4698]  # the release's, after this command
    helpers.cocl(*command)
    np.testing.assert_allclose(np.load(file)["thresholds"], before, atol=1e-3)
    assert "already trained" in helpers.cocl(*command, "--config.eval.thresholds=p_values").err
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
    assert cocl_jax.Classifier.load(format_1 / "run").settings.model.cpu_dtype == "float32"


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
    ours = [(*row[1:5], p) for row, p in cocl_jax.Classifier.load(name).rows("new")]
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


def test_a_newer_format_is_refused(run):
    record = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(record | {"format": 2}))
    assert "Upgrade cocl-jax" in helpers.refusal("evaluate", f"--workdir={run}")
