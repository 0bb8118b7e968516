"""Training as a command: results, resuming, and bad days."""

import errno
import json
import os
import shutil
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from etils import epath

from cocl_jax import Classifier
from cocl_jax.runs import files
from tests import helpers
from tests.helpers import cocl, contents, refusal


def test_a_run_learns_and_explains_itself(trained):
    names = {path.name for path in trained.iterdir()}
    assert names >= {"config.json", "checkpoints", "tensorboard", "scores.csv", "report.html"}
    record = json.loads((trained / "config.json").read_text())
    assert dict(zip(record["class_names"], record["class_counts"], strict=True)) == helpers.COUNTS
    history, found = helpers.history(trained), helpers.metrics(trained)
    assert [line["step"] for line in history] == [*range(7, 60, 7), 60]
    last = history[-1]
    terms = (
        last["id_loss"]
        + 0.05 * (last["outlier_loss"] + last["tail_loss"])
        + 0.1 * last["head_loss"]
    )
    assert last["loss"] == pytest.approx(terms, rel=1e-4) and last["images_per_second"] > 0
    assert found["accuracy"]["all"] > 70 and found["mean"]["auroc"] > 90


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "stops"),
    [
        ([], [13]),
        (["--config.data.device_megabytes=0", "--config.data.crop=resized"], [13]),
        (["--config.train.optimizer=muon", "--config.data.hide_source=true"], [13]),
        (["--config.method.name=pascl"], [57, 58]),  # between the stages, and inside the second
        (["--config.method.name=berl"], [48, 50]),
    ],
)
def test_stopped_and_continued_a_run_ends_the_same_bit_for_bit(tiny, tmp_path, flags, stops):
    cocl("train", tiny, *flags, f"--workdir={tmp_path}/whole")
    for steps in [*stops, 0]:
        cocl("train", tiny, *flags, f"--workdir={tmp_path}/parts", f"--config.train.steps={steps}")
        assert helpers.metrics(tmp_path / "parts")["step"] == (steps or 60)
    np.testing.assert_array_equal(
        helpers.state(tmp_path / "parts"), helpers.state(tmp_path / "whole")
    )


@pytest.mark.slow
def test_signals_save_and_exit_cleanly(tiny, trained, tmp_path):
    command, step = (
        ("train", tiny, f"--workdir={tmp_path}", "--config.train.checkpoint_seconds=0"),
        0,
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        process = helpers.start(*command)
        helpers.wait_for_a_save(process, tmp_path, after=step)
        process.send_signal(number)
        assert "The same command continues" in helpers.finish(process).err
        step = helpers.saved_steps(tmp_path)[-1]
    assert f"Resuming from step {step} " in cocl(*command[:3]).err
    np.testing.assert_array_equal(helpers.state(tmp_path), helpers.state(trained))


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing(tiny):
    process = helpers.start(
        "--kills=3", "--module=tests.helpers", tiny, module="scripts.kill_trials"
    )
    assert helpers.finish(process).out.endswith("equal, bit for bit.\n")


@pytest.fixture
def paused(tiny, tmp_path):
    """A run with checkpoints of steps 10 and 20, and the command that continues it."""
    command = "train", tiny, f"--workdir={tmp_path}"
    for steps in (10, 20):
        cocl(*command, f"--config.train.steps={steps}")
    return command


@pytest.mark.slow
def test_a_full_disk_and_a_damaged_checkpoint_leave_the_last_good_one(
    paused, trained, tmp_path, monkeypatch
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("orbax.checkpoint.JsonCheckpointHandler._save_fn", full)
        assert "No space left on device" in refusal(*paused)
    assert Classifier.load(tmp_path).encoder.step == 20
    max((tmp_path / "checkpoints" / "20").rglob("d/*"), key=lambda x: x.stat().st_size).write_bytes(
        b"?"
    )
    messages = cocl(*paused).err
    assert "step 20 is damaged" in messages and "Resuming from step 10 " in messages
    np.testing.assert_array_equal(helpers.state(tmp_path), helpers.state(trained))


@pytest.mark.slow
def test_a_disk_that_fills_under_the_event_log_gives_a_message(paused, tmp_path, monkeypatch):
    threads = set(threading.enumerate())
    full = Path("/dev/full")
    monkeypatch.setattr("tensorboardX.record_writer.open_file", lambda _: full.open("wb"))
    assert "No space is left" in refusal(*paused)
    new = set(threading.enumerate()) - threads
    assert not [thread for thread in new if "tensorboardX" in type(thread).__module__]
    assert Classifier.load(tmp_path).encoder.step == 20


@pytest.mark.slow
def test_a_damaged_log_does_not_stop_a_run(paused, tmp_path):
    with (tmp_path / "history.jsonl").open("ab") as file:
        file.write(b'3\n{"step": 21, "lo\xff\0')
    cocl(*paused, "--config.train.steps=21")
    assert [line["step"] for line in helpers.history(tmp_path)] == [7, 10, 14, 20, 21]


@pytest.mark.slow
def test_names_that_are_not_unicode(tiny, photos, tmp_path):
    train, name = shutil.copytree(photos / "train", tmp_path / "train"), os.fsdecode(b"m\xe9sange")
    test = shutil.copytree(photos / "test", tmp_path / "test")
    for folder in (train, test):
        (folder / "robin").rename(folder / name)
    data = f"--config.data.train={train}", f"--config.data.test={test}"
    cocl("train", tiny, *data, f"--workdir={tmp_path}/run")
    assert name in Classifier.load(tmp_path / "run").class_names
    cocl("predict", f"--workdir={tmp_path}/run", train / name, f"--output={tmp_path}/p.csv")
    assert ",m\\udce9sange," in (tmp_path / "p.csv").read_text()


@pytest.mark.slow
def test_a_loss_that_turns_nan_stops_and_keeps_a_good_checkpoint(tiny, tmp_path):
    flags = "--config.train.learning_rate=1e30", "--config.train.checkpoint_seconds=0"
    message = refusal("train", tiny, f"--workdir={tmp_path}", *flags)
    assert "_loss turned NaN or infinite at step 2" in message
    assert np.isfinite(helpers.state(tmp_path)).all()


def test_another_config_or_a_running_twin_is_refused(tiny, run):
    before = contents(run)
    message = refusal("train", tiny, f"--workdir={run}", "--config.train.epochs=7")
    assert "train.epochs was 6 and is now 7" in message
    with files.exclusive(epath.Path(run)):
        assert "still using" in refusal("train", tiny, f"--workdir={run}")
    assert {path: x for path, x in contents(run).items() if x} == {
        p: x for p, x in before.items() if x
    }


@pytest.mark.slow
def test_a_relative_workdir_and_a_new_run_on_changed_data(tiny, photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train = shutil.copytree(photos / "train", tmp_path / "my photos")
    command = "train", tiny, "--config.data.train=my photos", "--config.train.steps=1"
    cocl(*command, "--workdir=runs/a")
    shutil.copy(photos / "test" / "robin" / "00.png", train / "robin" / "new.png")
    cocl(*command, "--workdir=runs/b")
    assert [Classifier.load(f"runs/{x}").class_counts.sum() for x in "ab"] == [85, 86]


def test_moved_data_resumes_but_changed_data_does_not(tiny, photos, run, tmp_path):
    moved = shutil.copytree(photos / "train", tmp_path / "moved")
    command = "train", tiny, f"--workdir={run}", f"--config.data.train={moved}"
    assert "already trained" in cocl(*command).err
    (moved / "robin" / "00.png").rename(moved / "unknown" / "99.png")
    assert "train data changed" in refusal(*command)


@pytest.mark.slow
def test_two_equal_classes_a_broken_file_and_less_than_a_batch(tiny, tmp_path):
    train = helpers.write_classes(tmp_path / "train", {"10": 1, "2": 1})
    test = helpers.write_classes(tmp_path / "test", {"10": 1, "2": 1}, seed=1)
    whole = helpers.save(tmp_path / "whole.jpg", helpers.noise(64, 64, 3)).read_bytes()
    (train / "2" / "cut.jpg").write_bytes(whole[:900])
    data = (
        f"--config.data.train={train}",
        f"--config.data.test={test}",
    )
    command = "train", tiny, f"--workdir={tmp_path}/run", *data
    assert "at least 19 different photos" in refusal(*command)
    command += ("--config.eval.acceptance=0.6",)
    assert "cut.jpg" in refusal(*command)
    result = cocl(*command, "--config.data.max_unreadable=0.5")
    assert "1 of the 3 training images" in result.err
    found = helpers.metrics(tmp_path / "run")
    assert found["accuracy"]["head"] is None
    assert {name: x["training"] for name, x in found["classes"].items()} == {"2": 1, "10": 1}


@pytest.mark.slow
def test_the_profile_flag_writes_a_trace(tiny, tmp_path):
    cocl(
        "train",
        tiny,
        f"--workdir={tmp_path}",
        f"--profile={tmp_path}/trace",
        "--config.train.steps=5",
    )
    assert list(tmp_path.glob("trace/**/*.xplane.pb"))
