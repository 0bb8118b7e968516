"""A model knows what it is and what it learnt from, and its figures are its own."""

import dataclasses
import errno
import json
import os
import re
import resource
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy
from etils import epath
from PIL import Image

from cocl_jax import Classifier, UserError, fit, scores
from cocl_jax.classifier import export
from cocl_jax.data import contents
from cocl_jax.data.sources.names import Sources
from cocl_jax.runs import files, folder as runs
from cocl_jax.support import cache
from tests import helpers
from tests.helpers import cocl, refusal

TINTS = {"crow": (0, 0, 90), "robin": (90, 0, 0), "wren": (0, 90, 0), "finch": (90, 90, 0)}


def write_scenes(folder, counts, start):
    """Photos that survive being saved again. A name begins with one of six sites."""
    for name, count in counts.items():
        for n in range(count):
            start += 1
            pixels = np.asarray(helpers.scene(start, 56)) // 2 + np.uint8(TINTS[name])
            helpers.save(folder / name / f"site{n % 6}-{n:02}.png", pixels)
    return folder


def saved_again(file, target):
    """Smaller, mirrored and as a JPEG."""
    image = Image.open(file).resize((48, 48)).transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    return helpers.save(target.with_suffix(".jpg"), image, quality=90)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    write_scenes(root / "train", {"crow": 30, "robin": 18, "wren": 12}, 0)
    write_scenes(root / "test", {"crow": 8, "robin": 8, "wren": 8}, 100)
    write_scenes(root / "field", {"crow": 10, "finch": 24}, 200)
    write_scenes(root / "strangers", {"finch": 12}, 300)
    return root


@pytest.fixture(scope="module")
def flags(keys, site):
    given = keys | {"data.train": site / "train", "data.test": site / "test"}
    return ["--config=photos", *(f"--config.{key}={x}" for key, x in given.items())]


@pytest.fixture(scope="module")
def made(flags, site, tmp_path_factory):
    path = tmp_path_factory.mktemp("made") / "run"
    cocl("train", *flags, f"--config.data.unlabeled={site}/field", f"--workdir={path}")
    Classifier.load(path).save(path.with_suffix(".cocl"))
    return path


@pytest.fixture
def own(made, tmp_path):
    return shutil.copytree(made, tmp_path / "own")


def test_a_saved_model_with_any_byte_changed_is_refused(made, tmp_path):
    content = made.with_suffix(".cocl").read_bytes()
    header = 8 + int.from_bytes(content[:8], "little")
    places = [
        content.index(b"0.95") + 2,
        content.index(b'format\\": 3') + 10,
        content.index(b"checksum"),
    ]
    for place in [*places, *np.linspace(header, len(content) - 1, 25).astype(int)]:
        changed = bytearray(content)
        changed[place] ^= 1
        (tmp_path / "a.cocl").write_bytes(changed)
        with pytest.raises(UserError, match="damaged"):
            Classifier.load(tmp_path / "a.cocl")


def test_a_score_that_is_not_finite_is_an_error_and_never_known(made, site):
    model = Classifier.load(made)
    broken = model.head.learned._replace(means=np.nan * model.head.learned.means)
    with pytest.raises(UserError, match="not a finite number"):
        dataclasses.replace(model, head=dataclasses.replace(model.head, learned=broken)).predict(
            site / "test"
        )
    assert model.calibration.verdict(np.float32([np.nan]), np.zeros((1, 3)), 0.95)[
        0
    ].all()  # as in an export


@pytest.mark.parametrize(
    "flag", ["--score=energy", "--config.eval.acceptance=0.2", "--config.data.unlabeled="]
)
def test_evaluating_another_model_leaves_the_runs_figures_alone(own, tmp_path, flag):
    before, figures = helpers.contents(own), helpers.metrics(own)
    cocl("evaluate", f"--workdir={own}", flag)
    (other,) = own.glob("evaluations/*")
    assert before.items() <= helpers.contents(own).items()
    cocl("export", f"--workdir={own}", f"--output={tmp_path}/a.cocl")
    sent = Classifier.load(tmp_path / "a.cocl")
    assert (
        sent.metrics == figures
        and figures["model"] == sent.checksum != helpers.metrics(other)["model"]
    )


def test_a_changed_model_has_no_figures(made, site):
    model = Classifier.load(made)
    changed = model.with_acceptance(0.5), model.add(site / "strangers"), dataclasses.replace(model)
    assert model.metrics and [x.metrics for x in changed] == [None] * 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.metrics = {}


def test_repeating_the_command_without_the_unlabelled_photos_keeps_them(own, flags):
    assert "keeps its data.unlabeled" in cocl("train", *flags, f"--workdir={own}").err
    assert helpers.metrics(own)["unlabeled"]["images"] == 34
    cocl("train", *flags, "--config.data.unlabeled=", f"--workdir={own}")
    assert "unlabeled" not in helpers.metrics(own)


@pytest.mark.slow
def test_8_bits_are_not_fitted_on_files_that_changed(keys, site, tmp_path):
    model = fit(train := shutil.copytree(site / "train", tmp_path / "train"), overrides=keys)
    helpers.save(train / "wren/site0-00.png", helpers.scene(999, 56))
    with pytest.raises(UserError, match=r"site0-00\.png is not at hand, or has changed"):
        model.export(tmp_path / "a.onnx", int8=True)


@pytest.mark.parametrize("suffix", ["", ".cocl"])
def test_copies_of_what_it_learnt_from_are_left_out_of_a_test_and_counted(
    made, site, tmp_path, suffix
):
    mixed = shutil.copytree(site / "test", tmp_path / "mixed")
    for file in sorted(site.glob("train/wren/*"))[:5]:
        shutil.copy(file, mixed / "wren" / f"copy {file.name}")
    for file in sorted(site.glob("train/crow/*"))[:7]:  # under a wrong label, which would show
        saved_again(file, mixed / "robin" / f"again {file.name}")
    saved_again(site / "field/crow/site0-00.png", mixed / "crow/unlabelled")
    output = f"--output={tmp_path}/metrics.json"
    said = cocl("evaluate", f"--workdir={made}{suffix}", f"--config.data.test={mixed}", output).out
    found = helpers.metrics(tmp_path)
    assert found["left_out"] == {"test": 13} and "Left out of test: 13 images" in said
    assert found["accuracy"] == helpers.metrics(made)["accuracy"]
    assert "every image" in refusal(
        "evaluate", f"--workdir={made}{suffix}", f"--config.data.test={site}/train"
    )


def test_a_trained_network_knows_its_images_too_but_a_benchmark_is_judged_whole(
    run, photos, tmp_path
):
    mixed = shutil.copytree(photos / "test", tmp_path / "mixed")
    Image.open(photos / "train/robin/00.png").save(mixed / "robin/copy.bmp")
    command = "evaluate", f"--workdir={run}", f"--config.data.test={mixed}"
    cocl(*command)
    assert helpers.metrics(run)["left_out"] == {"test": 1}
    cocl(*command, f"--config.eval.paper_test={mixed}")
    assert helpers.metrics(run)["ood"]["cifar"]["n_id"] == 104


def test_a_cost_curve_leaves_out_strangers_that_were_learnt_and_files_that_are_broken(
    made, site, tmp_path
):
    model, mixed = Classifier.load(made.with_suffix(".cocl")), tmp_path / "mixed"
    shutil.copytree(site / "field/finch", mixed / "learnt")
    with pytest.raises(UserError, match="0 unknown images are too few"):
        model.cost_curve(mixed, 5)
    shutil.copytree(site / "strangers", mixed / "new")
    (mixed / "broken.png").write_bytes(b"no")
    np.testing.assert_array_equal(
        model.cost_curve(mixed, 5).missed, model.cost_curve(site / "strangers", 5).missed
    )


def test_adding_a_copy_under_a_new_label_relabels_it(made, site, tmp_path):
    copy = saved_again(site / "train/crow/site0-00.png", tmp_path / "copy")
    assert Classifier.load(made.with_suffix(".cocl")).add(copy, "wren").class_counts.tolist() == [
        29,
        18,
        13,
    ]


def test_adding_keeps_groups_and_thumbnails(keys, site, tmp_path):
    fit(site / "train", overrides=keys | {"data.groups": r"(site\d)-"}).save(
        tmp_path / "a.cocl", thumbnails=True
    )
    cocl(
        "add",
        f"--workdir={tmp_path}/a.cocl",
        site / "strangers/finch",
        "--label=finch",
        f"--output={tmp_path}/b.cocl",
    )
    rows = Classifier.load(tmp_path / "b.cocl").examples.train
    sites = [re.search(r"site\d", name)[0] for name in rows.names]
    assert len(rows.names) == 72 and all(rows.thumbnails)
    assert len(set(rows.groups)) == len(set(zip(rows.groups, sites, strict=True))) == 6


def test_a_test_source_without_splits_counts_beside_one_that_has_them(site, tmp_path):
    write_scenes(tmp_path / "a/train", {"crow": 2, "wren": 2}, 400)
    write_scenes(tmp_path / "a/test", {"crow": 3, "wren": 3}, 500)
    assert len(helpers.known(train=site / "train", test=f"{tmp_path}/a,{site}/test").test) == 6 + 24


def test_a_mistyped_ood_set_is_refused_before_the_work(tiny, tmp_path):
    said = refusal("train", tiny, "--config.data.ood=mine=strangres", f"--workdir={tmp_path}/run")
    assert "The OOD set mine: strangres was not found" in said and not [*tmp_path.iterdir()]


def test_a_failed_prediction_keeps_the_earlier_output_and_a_new_one_its_mode(made, site, tmp_path):
    command, output = (
        ("predict", f"--workdir={made}", f"--output={tmp_path}/p.csv"),
        tmp_path / "p.csv",
    )
    cocl(*command, site / "test")
    output.chmod(0o600)
    before = output.read_bytes()
    helpers.write_files(tmp_path, {"broken/a.jpg": b""})
    assert (
        "The file is empty" in refusal(*command, tmp_path / "broken")
        and output.read_bytes() == before
    )
    cocl(*command, site / "strangers")
    assert output.read_bytes() != before and output.stat().st_mode & 0o777 == 0o600


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".stablehlo", ".onnx", ".cocl"])
def test_an_export_holds_no_path_of_this_machine_and_no_patch(made, tmp_path, suffix):
    Classifier.load(made).export(file := tmp_path / f"a{suffix}")
    for path in (helpers.ROOT, sys.prefix, tmp_path.parent):
        assert os.fsencode(path) not in file.read_bytes()
    assert suffix != ".cocl" or not any(
        x.startswith("banks") for x in safetensors.numpy.load_file(file)
    )


def test_the_folder_is_locked_before_it_is_looked_at(run, tiny, monkeypatch):
    def look(path, overwrite):
        with pytest.raises(UserError, match="still using"), files.exclusive(epath.Path(path)):
            pass
        raise UserError("It was locked.")

    monkeypatch.setattr(runs, "_saved_run", look)
    assert "It was locked" in refusal("train", tiny, f"--workdir={run}")


@pytest.mark.parametrize("key", ["train.steps=3", "train.log_every=1", "parallel=pmap"])
def test_a_key_that_cannot_act_on_an_evaluation_is_refused(trained, key):
    assert "has no effect" in refusal("evaluate", f"--workdir={trained}", f"--config.{key}")


def test_the_test_labels_follow_two_classes_that_are_merged(flags, site, tmp_path):
    (tmp_path / "c.csv").write_text(f"path,action,label\n{site}/train/wren,label,robin\n")
    cocl(
        "train", *flags, f"--config.data.corrections={tmp_path}/c.csv", f"--workdir={tmp_path}/run"
    )
    Classifier.load(tmp_path / "run").save(tmp_path / "a.cocl")
    cocl(
        "evaluate",
        f"--workdir={tmp_path}/a.cocl",
        f"--config.data.test={site}/test",
        f"--output={tmp_path}/metrics.json",
    )
    for found in map(helpers.metrics, (tmp_path, tmp_path / "run")):
        assert {name: x["tested"] for name, x in found["classes"].items()} == {
            "crow": 8,
            "robin": 16,
        }


@pytest.mark.slow
def test_an_export_is_checked_against_the_verdicts_of_predict(made, tmp_path, monkeypatch):
    model, portable = Classifier.load(made), export._portable
    # The float32 rebuild and the file agree with each other, but not with the model.
    monkeypatch.setattr(export, "_portable", lambda x: portable(x.with_acceptance(0.05)))
    with pytest.raises(UserError, match="than in `predict`, so no file"):
        model.export(tmp_path / "a.stablehlo")
    assert not [*tmp_path.iterdir()]


def test_hashes_are_cached_under_a_name_that_earlier_versions_do_not_read(
    site, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    contents.hashes(Sources().open(str(site / "test")).refs)
    (file,) = cache.cache_folder().iterdir()
    assert file.name != "digests.sqlite"
    assert sqlite3.connect(file).execute("SELECT count(*) FROM entries").fetchone() == (24,)


@pytest.mark.slow
def test_a_disk_that_fills_up_gets_a_message(made, tmp_path):
    command = (
        sys.executable,
        "-m",
        "tests.helpers",
        "export",
        f"--workdir={made}",
        f"--output={tmp_path}/a.cocl",
    )
    done = subprocess.run(
        command,
        cwd=helpers.ROOT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Traceback" not in done.stderr
    assert not [*tmp_path.iterdir()]


def test_a_full_temporary_folder_is_named(made, site, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    archive = shutil.make_archive(tmp_path / "packed", "gztar", site / "test")
    monkeypatch.setattr(shutil, "copyfileobj", full)
    assert "TMPDIR" in refusal("predict", f"--workdir={made}", archive)


def test_a_run_finds_moved_images_by_its_manifest(flags, site, tmp_path):
    train = shutil.copytree(site / "train", tmp_path / "train")
    keys = f"--config.data.train={train}", "--config.data.test=", "--config.data.test_share=0.3"
    cocl("train", *flags, *keys, f"--workdir={tmp_path}/run")
    columns = json.loads((tmp_path / "run/manifest.json").read_text())
    assert sorted(columns["path"]) == sorted(map(str, train.glob("*/*")))
    for n, file in enumerate([*train.glob("*/*")]):  # no rule could read this folder's classes
        file.rename(tmp_path / "train" / f"{n}.png")
    cocl("evaluate", f"--workdir={tmp_path}/run", f"--output={tmp_path}/metrics.json")
    assert helpers.metrics(tmp_path) == helpers.metrics(tmp_path / "run")


def test_runs_use_the_function_for_equation_8_that_the_docs_show(run, monkeypatch):
    assert "| `scores.calibrated_logits`" in (helpers.ROOT / "docs/method.md").read_text()
    assert helpers.metrics(run)["calibration"]
    monkeypatch.setattr(scores, "calibrated_logits", lambda logits, *_: logits)
    cocl("evaluate", f"--workdir={run}")
    assert not helpers.metrics(run)["calibration"]


@pytest.mark.slow
def test_a_changed_copy_of_train_py_runs_its_own_steps(tiny, trained, tmp_path):
    text = (helpers.ROOT / "train.py").read_text()
    text = text.replace(
        "    return steps.save(", "    print('mine:', model.checksum)\n    return steps.save("
    )
    (tmp_path / "mine.py").write_text(f"import tests.helpers\n{text}")
    process = helpers.start(
        tiny, f"--workdir={tmp_path}/run", module="mine", env={"PYTHONPATH": str(tmp_path)}
    )
    assert f"mine: {helpers.metrics(trained)['model']}" in helpers.finish(process).out
