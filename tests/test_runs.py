"""A run folder is data, knows its images by content, and loses nothing."""

import errno
import hashlib
import json
import os
import shutil

import numpy as np
import pytest

from cocl_jax import Classifier, UserError, fit
from cocl_jax.data import contents
from cocl_jax.data.sources.names import Sources
from cocl_jax.runs import checkpoints, files
from tests import helpers
from tests.helpers import cocl, refusal


def edit(run, change):
    record = json.loads((run / "config.json").read_text())
    change(record)
    (run / "config.json").write_text(json.dumps(record))


def swap_content(first, second):
    """Both get one size, and the first keeps that and its time."""
    size = max(first.stat().st_size, second.stat().st_size)
    first.write_bytes(first.read_bytes().ljust(size, b"\0"))
    status = first.stat()

    def swap():
        first.write_bytes(second.read_bytes().ljust(size, b"\0"))
        os.utime(first, ns=(status.st_atime_ns, status.st_mtime_ns))

    return swap


def test_an_image_replaced_by_one_of_its_size_is_noticed(keys, photos, tmp_path):
    train = shutil.copytree(photos / "train", tmp_path / "train")
    swap = swap_content(train / "robin/00.png", train / "unknown/00.png")
    fit(train, workdir=tmp_path / "run", overrides=keys)
    swap()
    with pytest.raises(UserError, match="train data changed"):
        fit(train, workdir=tmp_path / "run", overrides=keys)
    cocl("evaluate", f"--workdir={tmp_path}/run", f"--output={tmp_path}/metrics.json")
    assert helpers.metrics(tmp_path) == helpers.metrics(
        tmp_path / "run"
    )  # it kept its folds' scores


def test_a_file_that_is_not_tiny_is_hashed_once(tmp_path, monkeypatch):
    (tmp_path / "a.png").write_bytes(content := bytes(5000))
    images, expected = Sources().open(str(tmp_path)), [hashlib.md5(content).hexdigest()]
    assert contents.hashes(images.refs) == expected
    monkeypatch.setattr(type(images.refs[0].store), "read", None)
    assert contents.hashes(images.refs) == expected


@pytest.mark.slow
def test_a_stored_run_of_the_papers_config_keeps_its_variant(photos, tmp_path):
    keys = {"data.dir": photos, "data.train": "train", "data.test": "test", "data.ood": ""}
    keys |= {"data.outliers": "outliers", "data.image_size": 8, "model.name": "stem_only"}
    flags = [f"--config.{key}={x}" for key, x in keys.items()]
    command = "train", "--config=cifar100lt", f"--workdir={tmp_path}", *flags
    helpers.cocl(*command, "--config.method.variant=paper", "--config.train.steps=2")
    edit(tmp_path, lambda record: record["origin"]["keys"].remove("method.variant"))
    said = helpers.cocl(*command, "--config.train.steps=3").err
    assert "keeps its own method.variant" in said and "Resuming from step 2 " in said
    assert "projection_hidden" in Classifier.load(tmp_path).encoder.weights["variables"]["params"]


def test_a_run_keeps_its_settings_when_the_shipped_config_changes(keys, photos, tmp_path, log):
    fit(photos / "train", workdir=tmp_path, overrides=keys)
    edit(tmp_path, lambda record: record["config"]["data"].update(resize="center_crop"))
    assert (
        fit(photos / "train", workdir=tmp_path, overrides=keys).settings.decoder.rule
        == "center_crop"
    )
    assert "keeps its own data.resize" in log.text
    for overrides in (
        keys | {"data.resize": "squash"},
        {k: x for k, x in keys.items() if "size" not in k},
    ):
        with pytest.raises(UserError, match="another config"):
            fit(photos / "train", workdir=tmp_path, overrides=overrides)


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), ValueError("odd")])
def test_a_passing_read_error_stops_and_changes_nothing(run, tiny, monkeypatch, error):
    (run / "classifier.safetensors").unlink()  # so that an evaluation reads the checkpoint too
    before, read = helpers.contents(run), checkpoints._read
    for command in (("evaluate",), ("train", tiny)):
        errors = [error]

        def flaky(*arguments, errors=errors):
            if errors:
                raise errors.pop()
            return read(*arguments)

        monkeypatch.setattr(checkpoints, "_read", flaky)
        assert str(error) in refusal(*command, f"--workdir={run}")
    assert helpers.contents(run) == before


@pytest.mark.slow
def test_a_run_that_saved_nothing_takes_a_smaller_batch(run, tiny):
    shutil.rmtree(run / "checkpoints"), (run / "metrics.json").unlink()
    (run / "classifier.safetensors").unlink()
    cocl("train", tiny, f"--workdir={run}", "--config.train.batch_size=4", "--config.train.steps=1")
    assert helpers.saved_steps(run) == [1]


def test_thresholds_are_refitted_on_other_calibration_images(keys, photos, tmp_path):
    fit(photos / "train", workdir=tmp_path, overrides=keys | {"data.calibration_share": 0.3})
    cocl("evaluate", f"--workdir={tmp_path}", f"--config.data.calibration={photos}/test")
    folded = Classifier.load(tmp_path).class_counts.sum() - 2  # one class lies in one group
    assert (
        helpers.metrics(next(tmp_path.glob("evaluations/*")))["thresholds"]["images"]
        == folded + 103
    )


@pytest.mark.slow
def test_a_sweep_evaluates_again_or_refuses_but_is_never_stale(tiny, photos, tmp_path):
    (tmp_path / "one.py").write_text("def get_rows(config):\n    return {'cocl': {}}\n")
    train = shutil.copytree(photos / "train", tmp_path / "train")
    swap = swap_content(train / "robin/00.png", train / "unknown/00.png")
    command = (
        "sweep",
        tmp_path / "one.py",
        tiny,
        f"--config.data.train={train}",
        f"--workdir={tmp_path}/w",
    )
    cocl(*command)
    assert "already trained" in cocl(*command, "--config.eval.acceptance=0.8").err
    found = [json.loads(x.read_text())["metrics"] for x in tmp_path.glob("w/results/*")]
    assert sorted(x["thresholds"]["acceptance"] for x in found) == [80, 95]
    swap()
    assert "images changed" in cocl(*command, status=1).err
    shutil.rmtree(train)
    assert "not found" in cocl(*command, status=1).err


def test_a_failed_write_names_the_output_and_a_killed_one_is_cleared(trained, photos, tmp_path):
    (tmp_path / f".out.csv.{2**22 + 1}.partial").write_text("half")
    cocl("predict", f"--workdir={trained}", photos / "ood", f"--output={tmp_path}/out.csv")
    assert [x.name for x in tmp_path.iterdir()] == ["out.csv"]
    with (
        pytest.raises(UserError, match=r"out\.csv: File too large"),
        files.replacing(tmp_path / "out.csv"),
    ):
        raise OSError(errno.EFBIG, "File too large")


def test_missing_weights_are_named_before_any_image_is_read(tmp_path):
    flags = (
        "--config.data.download=false",
        "--config.model.pretrained=no/such",
        "--config.data.train=absent",
    )
    assert "data.download is off" in refusal(
        "train", "--config=custom", *flags, f"--workdir={tmp_path}"
    )


def test_outputs_that_overflow_are_named(trained, photos):
    classifier = Classifier.load(trained)
    layer = classifier.encoder.weights["variables"]["params"]["classifier"]
    layer["bias"] = np.full_like(layer["bias"], np.inf)
    with pytest.raises(UserError, match="outputs are not finite"):
        classifier.predict(photos / "ood")
