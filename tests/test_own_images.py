"""check, train --config=custom, predict and export."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image, ImageFilter

from cocl_jax import Classifier, UserError
from cocl_jax.classifier import export
from cocl_jax.data import splits
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.kernels import library
from cocl_jax.encoders.resnet import ResNet
from cocl_jax.methods.base import build_network
from cocl_jax.training import feeds
from tests import helpers
from tests.helpers import cocl, refusal


@pytest.fixture(scope="module")
def custom(weights, tmp_path_factory):
    """The command that trains `custom` on one folder, with no split and no outliers."""
    counts = {name: 3 * count for name, count in helpers.COUNTS.items()}
    folder = helpers.write_classes(tmp_path_factory.mktemp("birds"), counts)
    settings = {"data.train": folder, "data.image_size": 16, "model.pretrained": weights}
    settings |= {
        "model.name": "tiny",
        "model.width": 4,
        "train.min_steps": 60,
        "train.learning_rate": 0.01,
    }
    return (
        "train",
        "--config=custom",
        *(f"--config.{key}={value}" for key, value in settings.items()),
    )


@pytest.fixture(scope="module")
def birds(custom, tmp_path_factory):
    path = tmp_path_factory.mktemp("runs") / "birds"
    cocl(*custom, f"--workdir={path}")
    return path


def test_one_folder_is_split_and_the_run_says_what_it_did(birds, weights):
    rows = list(csv.DictReader((birds / "split.csv").read_text().splitlines()))
    roles = [row["split"] for row in rows if row["label"] == "robin"]
    assert [roles.count(role) for role in ("train", "calibration", "test")] == [50, 11, 11]
    found = helpers.metrics(birds)
    assert found["accuracy"]["all"] > 90 and found["thresholds"]["held_out"]
    assert "Trained without outliers" in (birds / "report.html").read_text()
    before = safetensors.numpy.load_file(weights)
    after = Classifier.load(birds).encoder.weights["variables"]["params"]["backbone"]
    for block, is_frozen in (("layer1", True), ("layer4", False)):
        kernel = after[f"{block}_0"]["conv1"]["kernel"].transpose(3, 2, 0, 1)
        assert np.array_equal(kernel, before[f"{block}.0.conv1.weight"]) == is_frozen
    cocl("evaluate", f"--workdir={birds}")
    assert helpers.metrics(birds) == found


def test_rebalancing_leaves_scores_and_verdicts_alone(custom, birds, photos, tmp_path):
    plain = shutil.copytree(birds, tmp_path / "plain")
    again = cocl(*custom, f"--workdir={plain}", "--config.eval.rebalance=false")
    assert "already trained" in again.err
    ours, theirs = (Classifier.load(run).predict(photos / "test") for run in (birds, plain))
    assert [row[3:] for row in ours] == [row[3:] for row in theirs]
    assert [row.confidence for row in ours] != [row.confidence for row in theirs]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["model.frozen_stages=0", "data.augment=always"])
def test_with_outliers_fully_tuned_or_augmented(custom, photos, tmp_path, flag):
    data = f"--config.data.outliers={photos}/outliers", f"--config.data.ood={photos}/ood"
    cocl(*custom, *data, f"--config.{flag}", f"--workdir={tmp_path}")
    assert "outlier_loss" in helpers.history(tmp_path)[-1]
    assert helpers.metrics(tmp_path)["mean"]["auroc"] > 90


@pytest.mark.parametrize(
    ("augment", "megabytes", "expected"),
    [
        ("auto", 9, (False, True)),
        ("auto", 2, (False, False)),
        ("always", 2, (True, True)),
        ("always", 0, (True, False)),
    ],
)
def test_memory_never_picks_the_recipe(augment, megabytes, expected):
    keys = {"data.augment": augment, "data.device_megabytes": megabytes}
    settings = helpers.settings("custom", keys | {"model.frozen_stages": 1})
    network = build_network(settings.model, settings.method, np.ones(2))
    assert feeds.route_for(settings, network, 32) == expected  # 1.5 MB of pixels give 4 MB


@pytest.mark.slow
def test_a_run_that_streams_augments_only_if_it_is_asked_to(custom, tmp_path):
    def train(name, *flags):
        flags = (f"--config.{x}" for x in ("data.device_megabytes=0", "train.steps=6", *flags))
        return cocl(*custom, *flags, f"--workdir={tmp_path / name}").err

    train("always", "data.augment=always")
    assert "add --config.data.augment=always" in train("new")
    assert not np.array_equal(*(helpers.state(tmp_path / name) for name in ("always", "new")))


def test_balance_repeats_the_rare_images_evenly():
    labels = np.array([0] * 16 + [1] * 4 + [2])
    assert np.bincount(splits.balanced_rows(labels, 0.5)).tolist() == [1] * 16 + [2] * 4 + [4]
    assert splits.balanced_rows(labels, 0).tolist() == [*range(21)]


def test_pickled_weights_are_refused(custom, tmp_path):
    (tmp_path / "weights.pth").write_bytes(b"\x80\x02}q\x00.")
    flags = f"--config.model.pretrained={tmp_path}/weights.pth", f"--workdir={tmp_path}/run"
    assert "pickled weights are never loaded" in refusal(*custom, *flags)


def test_imagenet_weights_give_pytorchs_features():
    """The expected features are from tests/reference/make_imagenet_features.py."""
    try:
        variables = pretrained.load_backbone(helpers.settings("custom").model, True)
    except UserError as error:
        pytest.skip(f"the hub is out of reach: {error}")
    reference = np.load(helpers.ROOT / "tests" / "reference" / "imagenet_features.npz")
    x = (reference["images"] / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
    apply = jax.jit(ResNet(stem="imagenet", cpu_kernels=library.load()).apply, static_argnums=2)
    np.testing.assert_allclose(apply(variables, x, False), reference["features"], rtol=0, atol=1e-3)


def test_one_image_has_one_result_however_it_comes(birds, photos):
    classifier, path = Classifier.load(birds), photos / "test" / "robin" / "03.png"
    (alone,) = classifier.predict(path)
    assert (alone.path, alone.label, alone.error) == (str(path), "robin", None)
    among = classifier.predict([*helpers.noise(39, 9, 9, 3), path])[-1]
    for other in (among, *classifier.predict([Image.open(path), np.asarray(Image.open(path))])):
        assert other[1:-1] == pytest.approx(alone[1:-1], abs=1e-5)


def test_predict_writes_a_row_for_every_file(birds, photos, tmp_path):
    folder = shutil.copytree(photos / "test" / "unknown", tmp_path / "new")
    shutil.copy(photos / "test" / "=cmd()" / "00.png", folder / "a.png")
    shutil.copy(photos / "ood" / "00.png", folder / "b.png")
    (folder / "c.jpg").touch()
    command = "predict", f"--workdir={birds}", folder
    cocl(*command, f"--output={tmp_path}/p.jsonl")
    *known, formula, noise, empty = map(json.loads, (tmp_path / "p.jsonl").read_text().splitlines())
    assert {row["label"] for row in known} == {"unknown"}
    assert sum(row["is_unknown"] for row in known) < 5
    assert (formula["label"], noise["is_unknown"]) == ("=cmd()", True)
    assert (empty["label"], empty["is_unknown"], empty["error"]) == (
        None,
        None,
        "The file is empty.",
    )
    rows = list(csv.DictReader(io.StringIO(cocl(*command).out)))
    assert (len(rows), rows[-3]["label"], rows[-2]["is_unknown"]) == (23, "'=cmd()", "true")

    (tmp_path / "labels.csv").write_text("path,label\n")
    assert "already exists" in refusal(*command, f"--output={tmp_path}/labels.csv")
    assert "not found" in refusal(*command, tmp_path / "typo", f"--output={tmp_path}/p.jsonl")
    assert len((tmp_path / "p.jsonl").read_text().splitlines()) == 23


@pytest.mark.slow
@pytest.mark.parametrize("name", ["birds", "trained"])
def test_onnx_agrees_with_predict(name, photos, tmp_path, request):
    onnxruntime, run = pytest.importorskip("onnxruntime"), request.getfixturevalue(name)
    cocl("export", f"--workdir={run}", f"--output={tmp_path}/model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    notes = session.get_modelmeta().custom_metadata_map
    paths = [*sorted(photos.glob("test/*/00.png")), *sorted(photos.glob("ood/0[01].png"))]
    size = [int(notes["image_size"])] * 2
    pixels = np.stack([Image.open(path).resize(size, Image.Resampling.BILINEAR) for path in paths])
    results = session.run(["label", "confidence", "ood_score", "is_unknown"], {"images": pixels})
    for ours, (label, *rest) in zip(
        Classifier.load(run).predict(paths), zip(*results, strict=True), strict=True
    ):
        assert (
            json.loads(notes["class_names"])[label],
            *(x.item() for x in rest),
        ) == pytest.approx(ours[1:5], abs=2e-3)


@pytest.mark.slow
@pytest.mark.skipif("COCL_OLD_ONNXRUNTIME" not in os.environ, reason="`make test-all` sets it")
def test_the_example_runs_an_export_in_an_old_runtime_by_its_resize_rule(tiny, photos, tmp_path):
    cocl("train", tiny, "--config.data.resize=center_crop", f"--workdir={tmp_path}")
    cocl("export", f"--workdir={tmp_path}", f"--output={tmp_path}/a.onnx")
    wide = Image.open(photos / "test" / "=cmd()" / "00.png").resize((120, 12))
    wide.paste(Image.open(photos / "test" / "robin" / "00.png"), (54, 0))
    files = tmp_path / "a.onnx", helpers.save(tmp_path / "wide.png", wide)
    command = os.environ["COCL_OLD_ONNXRUNTIME"], "examples/onnx_predict.py", *files
    assert subprocess.check_output(command, cwd=helpers.ROOT, text=True).split()[0] == "robin"


def test_stablehlo_agrees_with_predict(birds, tmp_path):
    cocl("export", f"--workdir={birds}", f"--output={tmp_path}/model.stablehlo")
    exported = jax.export.deserialize(bytearray((tmp_path / "model.stablehlo").read_bytes()))
    assert json.loads(json.loads(exported.fun_name)["class_names"]) == list(helpers.COUNTS)
    pixels = helpers.noise(3, 16, 16, 3)
    expected = [row.ood_score for row in Classifier.load(birds).predict(pixels)]
    np.testing.assert_allclose(exported.call(pixels)["ood_score"], expected, atol=2e-3)


def test_a_wrong_export_is_not_kept(trained, tmp_path, monkeypatch):
    def wrong(function, model):
        return b"", lambda pixels: jax.jit(function)(pixels[:, ::-1] // 2)

    monkeypatch.setattr(export, "_stablehlo", wrong)
    assert "differs from JAX" in refusal(
        "export", f"--workdir={trained}", f"--output={tmp_path}/a.stablehlo"
    )
    monkeypatch.setitem(sys.modules, "jax2onnx", None)
    assert "`export` extra" in refusal(
        "export", f"--workdir={trained}", f"--output={tmp_path}/a.onnx"
    )
    assert not list(tmp_path.iterdir())


def test_check_names_each_problem(photos, tmp_path):
    root = shutil.copytree(photos, tmp_path / "photos")
    train = root / "train"
    shutil.copy(train / "robin" / "00.png", root / "test" / "robin" / "leak.png")
    shutil.copy(train / "robin" / "01.png", root / "outliers" / "friend.png")
    shutil.copy(train / "robin" / "02.png", train / "unknown" / "muddle.png")
    large = Image.open(root / "ood" / "00.png").resize((200, 200))
    helpers.save(train / "robin" / "large.png", large)
    helpers.save(train / "robin" / "resaved.jpg", large.resize((150, 150)), quality=95)
    (train / "robin" / "empty.jpg").touch()
    paragraphs = cocl(
        "check", train, f"--test={root}/test", f"--outliers={root}/outliers"
    ).out.split("\n\n")
    expected = {
        "both train and test (1)": "leak.png",
        "also outliers (1)": "friend.png",
        "two classes (1)": "muddle.png",
    }
    expected |= {
        "within train (1)": "resaved.jpg",
        "Unreadable files (1)": "empty.jpg",
        "fewer than 5": "café 鳥: 3",
    }
    assert len(paragraphs) == 2 + len(expected) and "Kinds of problem: 6" in paragraphs[-1]
    for problem, case in expected.items():
        assert any(problem in paragraph and case in paragraph for paragraph in paragraphs), problem


@pytest.mark.parametrize("blur", [0, 0.6])
def test_check_warns_of_outliers_that_differ_only_in_sharpness(tmp_path, blur):
    known, outliers = helpers.noise(2, 80, 16, 16, 3)
    np.savez(tmp_path / "known.npz", images=known, labels=np.arange(80) % 2)
    np.save(
        tmp_path / "outliers.npy",
        [Image.fromarray(x).filter(ImageFilter.GaussianBlur(blur)) for x in outliers],
    )
    out = cocl("check", tmp_path / "known.npz", f"--outliers={tmp_path}/outliers.npy").out
    assert ("may learn that shortcut" if blur else "no sign of a shortcut") in out
