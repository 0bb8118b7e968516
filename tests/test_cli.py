import json
import subprocess
import sys
import time

import pytest

from cocl_jax.cli import flags
from cocl_jax.support import progress
from tests import helpers
from tests.helpers import refusal


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.train.epoch=3", "no config key train.epoch. Did you mean train.epochs?"),
        ("--config.method.name=coc", "Did you mean cocl?"),
        ("--config.method.margn=2", "Did you mean method.margin?"),
        ("--config.train.epochs=ten", "train.epochs cannot be 'ten'"),
        ("--config.train.batch_size=0", "must be at least 1"),
        ("--config.data.outliers=", "data.outliers is empty"),
        ("--train.epochs=3", "Did you mean --config.train.epochs?"),
        ("--config=cifar10ltt", "Did you mean cifar10lt?"),
        ("--wrkdir=a", "Did you mean --workdir?"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(tiny, tmp_path, flag, message):
    found = refusal("train", tiny, f"--workdir={tmp_path}/run", flag)
    assert message in found and found.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def get_config():\n    return nothing\n", "mine.py, line 2: NameError"),
        ("def get_config():\n    pass\n", "mine.py returns nothing"),
        ("epochs: 3\n", "mine.py must be a Python file with a function get_config"),
    ],
)
def test_a_faulty_config_file_is_named(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    assert message in refusal("train", f"--config={tmp_path}/mine.py")


def test_evaluation_replaces_only_its_own_output(run):
    before = (run / "config.json").read_text()
    command = "evaluate", f"--workdir={run}"
    assert "already exists" in refusal(*command, f"--output={run}/config.json")
    assert (run / "config.json").read_text() == before
    helpers.cocl(*command, f"--output={run}/metrics.json")


def test_an_edited_record_does_not_change_the_model_or_else_is_refused(run, trained, photos):
    text, command = (
        (run / "config.json").read_text(),
        ("predict", f"--workdir={run}", photos / "ood"),
    )
    (run / "config.json").write_text(text.replace('"width": 4', '"width": 8'))
    assert (
        helpers.cocl(*command).out
        == helpers.cocl("predict", f"--workdir={trained}", photos / "ood").out
    )
    (run / "config.json").write_text(text.replace('"robin",', ""))
    assert "differ in number" in refusal(*command)


def test_a_mistyped_workdir_creates_nothing(tmp_path):
    assert "not a run folder" in refusal("evaluate", f"--workdir={tmp_path}/typo")
    assert not list(tmp_path.iterdir())


def test_evaluate_refuses_what_training_settled(trained):
    assert "model.width" in refusal("evaluate", f"--workdir={trained}", "--config.model.width=9")


def test_a_run_never_executes_a_file_that_came_with_it(run):
    (run / "sent.py").write_text("raise SystemExit('executed')")
    record = json.loads((run / "config.json").read_text())
    record["config"]["method"] = {"name": f"{run}/sent.py:Sent"}
    (run / "config.json").write_text(json.dumps(record))
    assert "If you trust that file" in refusal("evaluate", f"--workdir={run}")


def test_help_needs_no_heavy_import_and_every_command_has_an_example():
    command = [sys.executable, "-X", "importtime", "train.py", "--help"]
    result = subprocess.run(command, cwd=helpers.ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "cocl_jax.cli.flags" in imported and not imported & {"jax", "numpy"}
    for name, parser in flags.build_parsers()[1].items():
        assert f"example:\n  cocl {name} " in parser.format_help()


def test_prediction_imports_nothing_that_only_fits_trains_or_draws():
    script = "import sys, cocl_jax.cli.serving; print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    imported = set(result.stdout.split())
    assert "cocl_jax.cli.predictions" in imported, result.stderr
    assert not imported & {"sklearn", "scipy.stats", "matplotlib", "orbax.checkpoint", "pandas"}


@pytest.mark.slow
def test_a_normal_run_prints_no_library_chatter(tiny, tmp_path):
    result = helpers.finish(
        helpers.start("train", tiny, f"--workdir={tmp_path}", env={"COCL_TEST_PLOTS": "1"})
    )
    lines = [line for line in result.err.splitlines() if line.strip()]
    phases = "Opening", "Read", "Looking", "Checking", "Compiling", "Training", "Scoring"
    phases += "Computing", "Writing"
    assert [line for line in lines if not line.startswith(phases)] == []


def test_a_long_wait_shows_a_clock_and_a_short_one_nothing(monkeypatch, capsys, caplog):
    caplog.set_level("INFO", "cocl_jax")
    with progress.clock("Blinking"):
        pass
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_SECONDS_IN_A_LOG", 0)
    said = ""
    with progress.bar("Training", 10), progress.clock("Compiling"):
        for _ in range(300):
            if "Compiling: " not in (said := said + capsys.readouterr().err):
                time.sleep(0.1)
    assert "Compiling: " in said and "Blinking" not in said
