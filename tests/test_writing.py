"""We replace only what we wrote and nobody has changed, and a failure leaves a run as it was."""

import shutil

import pytest

from cocl_jax import Classifier, UserError, fit
from tests import helpers
from tests.helpers import cocl, refusal


@pytest.mark.parametrize(
    "name", ["scores.csv", "split.csv", "manifest.json", "report.html", "classifier.safetensors"]
)
def test_a_users_file_in_a_new_workdir(keys, photos, tmp_path, name):
    (tmp_path / name).write_text("mine")
    options = {"workdir": tmp_path, "overrides": keys | {"data.test_share": 0.1}}
    with pytest.raises(UserError, match=f"{name} already exists.*overwrite"):
        fit(photos / "train", **options)
    assert helpers.contents(tmp_path) == {tmp_path / name: b"mine"}
    fit(photos / "train", **options, overwrite=True)
    assert (tmp_path / name).read_bytes() != b"mine"


def test_a_result_that_the_user_edited(run, tiny):
    cocl("evaluate", f"--workdir={run}")  # after a move, its files are still its own
    (run / "scores.csv").write_text((run / "scores.csv").read_text() + "my note\n")
    before = helpers.contents(run)
    for command in (("evaluate",), ("train", tiny)):
        assert "scores.csv has changed since" in refusal(*command, f"--workdir={run}")
    assert helpers.contents(run) == before
    cocl("evaluate", f"--workdir={run}", "--overwrite")
    assert "my note" not in (run / "scores.csv").read_text()


def test_results_from_before_the_record_keep_a_copy(run):
    (run / ".written.json").unlink()
    (run / "scores.csv").write_text("perhaps edited")
    for _ in range(2):
        cocl("evaluate", f"--workdir={run}")
    assert (run / "format-1-scores.csv").read_text() == "perhaps edited"


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("predict", "p.csv"),
        ("predict", "p.jsonl"),
        ("review", "r.csv"),
        ("evaluate", "m.json"),
        pytest.param("export", "m.stablehlo", marks=pytest.mark.slow),
    ],
)
def test_an_output_is_replaced_only_while_it_is_as_we_wrote_it(
    trained, photos, tmp_path, command, name
):
    sources = [photos / "ood/00.png"] * (command in ("predict", "review"))
    flags, file = (command, f"--workdir={trained}", *sources), tmp_path / name
    for _ in range(2):
        cocl(*flags, f"--output={file}")
    theirs = shutil.copy(file, tmp_path / f"their_{name}")
    assert "already exists" in refusal(*flags, f"--output={theirs}")
    file.write_bytes(edited := file.read_bytes() + b"\n")
    assert "has changed since" in refusal(*flags, f"--output={file}")
    assert file.read_bytes() == edited
    cocl(*flags, f"--output={file}", "--overwrite")
    assert file.read_bytes() != edited


def test_an_input_or_a_runs_model_is_no_output(run, photos, tmp_path):
    command, file = ("predict", f"--workdir={run}"), tmp_path / "p.csv"
    cocl(*command, photos / "ood", f"--output={file}")
    assert "both read and written" in refusal(*command, file, f"--output={file}")
    said = refusal("evaluate", f"--workdir={run}", f"--output={run}/classifier.safetensors")
    assert "already exists" in said


def test_predict_fails_if_nothing_can_be_read(trained, tmp_path):
    (tmp_path / "a.jpg").touch()
    said = cocl("predict", f"--workdir={trained}", tmp_path, status=1)
    assert "The file is empty" in said.out and "No image could be read" in said.err


def test_a_failed_evaluation_leaves_a_finished_run_as_it_was(run, tiny, tmp_path):
    helpers.write_files(tmp_path, {"broken/a.jpg": b""})
    before = helpers.contents(run)
    flags = f"--config.data.ood={tmp_path}/broken", "--config.eval.score=energy"
    assert "cannot be read" in refusal("train", tiny, f"--workdir={run}", *flags)
    assert helpers.contents(run) == before and Classifier.load(run).head.calibration


def test_the_remedy_of_a_refusal_works_in_the_same_workdir(keys, photos, tmp_path):
    train = helpers.write_classes(tmp_path / "train", {"a": 6, "b": 6})
    options = {"workdir": tmp_path / "run", "overrides": keys}
    with pytest.raises(UserError, match="Add at least 7 photos"):
        fit(train, **options)
    helpers.write_classes(train, {"a": 13, "b": 6})
    helpers.write_files(tmp_path, {"strangers/a.jpg": b""})
    with pytest.raises(UserError, match="cannot be read"):
        fit(train, workdir=tmp_path / "run", overrides=keys | {"data.ood": tmp_path / "strangers"})
    assert not (tmp_path / "run").exists()
    assert all(row.is_unknown for row in fit(train, **options).predict(photos / "ood"))
