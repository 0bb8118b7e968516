"""`photos`: a transformer's features, their cache, and the head that is fitted on them."""

import csv
import json
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
import safetensors.numpy
from PIL import Image
from scipy.stats import zscore

from cocl_jax import Classifier, OpenSetClassifier, UserError, base_config, fit
from cocl_jax.classifier.extractor import Batched
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.backbones import BACKBONES
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.encoders.vit import Variant, VisionTransformer
from cocl_jax.openset import folds
from tests import helpers
from tests.helpers import cocl, refusal


@pytest.fixture(scope="module")
def train(keys, photos):
    def command(run, *flags, config="photos", status=0):
        given = [f"{key}={x}" for key, x in keys.items()] + [f"data.train={photos}/train", *flags]
        flags = (f"--config.{flag}" for flag in given)
        return cocl("train", f"--config={config}", *flags, f"--workdir={run}", status=status)

    return command


@pytest.fixture(scope="module")
def frozen(train, photos, tmp_path_factory):
    train(run := tmp_path_factory.mktemp("runs") / "frozen", f"data.ood={photos}/ood")
    return run


@pytest.fixture
def computed(monkeypatch):
    """The number of images in each call of the network."""
    counts, call = [], Batched.__call__

    def counting(self, rows):
        counts.extend([len(rows)] * isinstance(rows, np.ndarray))
        return call(self, rows)

    monkeypatch.setattr(Batched, "__call__", counting)
    return counts


@pytest.mark.parametrize(
    ("name", "size", "dtype", "tolerance"),
    [
        ("small", 70, "float32", 1e-3),
        pytest.param("small", 224, "bfloat16", 0.15, marks=pytest.mark.slow),
        pytest.param("base", 70, "float32", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_dinov2_gives_the_features_of_transformers(name, size, dtype, tolerance):
    keys = {"model.name": f"dinov2_{name}", "data.image_size": size, "model.dtype": dtype}
    settings, entry = helpers.settings("photos", keys), BACKBONES[f"dinov2_{name}"]
    try:
        variables = pretrained.load_backbone(settings.model, may_download=True)
    except UserError as error:
        assert "Hugging Face hub" in str(error)
        pytest.skip(f"the hub is out of reach: {error}")
    reference = np.load(helpers.ROOT / "tests" / "reference" / "dinov2_features.npz")
    pixels = np.stack([settings.decoder.resized(x) for x in reference["patterns"]])
    apply = jax.jit(entry.build(settings.model, Placement("cpu")).apply, static_argnums=2)
    features = apply(variables, (pixels / 255 - entry.mean) / entry.std, False)
    np.testing.assert_allclose(features[:, :48], reference[f"{name}_{size}"], 0, tolerance)


@pytest.mark.slow
def test_the_middle_tokens_are_the_mean_patch_of_half_way_wherever_the_stages_are_cut():
    network, x = (
        VisionTransformer(Variant(64, 4, 1, 256), middle_tokens=True),
        helpers.noise(2, 28, 28, 3) / 255,
    )
    variables = jax.jit(network.init, static_argnums=2)(jax.random.key(0), x, False)
    apply = jax.jit(network.apply, static_argnums=(2, 3, 4))
    features, plain = apply(variables, x, False, 0, None), VisionTransformer(Variant(64, 4, 1, 256))
    patches = np.asarray(plain.apply(variables, x, False, 0, 2))[:, 1:]
    expected = plain.apply(variables, x, False), zscore(patches, axis=2).mean(axis=1)
    np.testing.assert_allclose(features, np.hstack(expected), atol=1e-3)
    for cut in (1, 2, 4):
        resumed = apply(variables, apply(variables, x, False, 0, cut), False, cut, None)
        np.testing.assert_allclose(resumed, features, atol=1e-4)


def test_a_run_uses_every_photo_and_is_the_estimator_on_its_features(frozen, photos):
    classifier, found = Classifier.load(frozen), helpers.metrics(frozen)
    assert classifier.class_counts.tolist() == [*helpers.COUNTS.values()]
    labels = np.repeat([*helpers.COUNTS], classifier.class_counts)
    model = OpenSetClassifier().fit(classifier.embed(photos / "train"), labels)
    new = [photos / "test", photos / "ood"]
    _, names, confidences, scores, unknown, _, p, sets = zip(*classifier.predict(new), strict=True)
    x = classifier.embed(new)
    assert (names, unknown) == (tuple(model.predict(x)), tuple(model.is_unknown(x)))
    np.testing.assert_allclose(scores, model.ood_score(x), atol=2e-3)
    np.testing.assert_allclose(confidences, model.predict_proba(x).max(axis=1), atol=2e-3)
    np.testing.assert_allclose(p, model.p_value(x), atol=0.02)
    np.testing.assert_allclose(classifier.predict_proba(new), model.predict_proba(x), atol=2e-3)
    assert tuple(model.classes_[classifier.logits(new).argmax(axis=1)]) == names
    assert [{*x} for x in sets] == [{*model.classes_[mask]} for mask in model.candidates(x)]
    assert all(unknown[103:]) and found["accuracy"]["all"] > 95 and found["out_of_fold"]
    with (frozen / "scores.csv").open() as file:
        stored = [float(row["ood_score"]) for row in csv.DictReader(file) if row["set"] == "test"]
    x = classifier.embed(photos / "train")
    held_out = folds.split(y := np.searchsorted(model.classes_, labels), folds.look_alikes(x, y))[0]
    rest = OpenSetClassifier().fit(x[~held_out], y[~held_out])
    np.testing.assert_allclose(np.array(stored)[held_out], rest.ood_score(x[held_out]), atol=5e-3)


def test_another_acceptance_needs_no_data_and_changes_no_file(frozen, photos, tmp_path):
    before, found = helpers.contents(frozen), {}
    for acceptance in (0.95, 0.6):
        said = cocl("predict", f"--workdir={frozen}", photos / "test", f"--acceptance={acceptance}")
        rows = [*csv.DictReader(said.out.splitlines())]
        assert [*rows[0]][5:7] == ["error", "p_value"] and "warning" not in said.err
        found[acceptance] = [row["is_unknown"] == "true" for row in rows]
        assert found[acceptance] == [float(row["p_value"]) < 1.00001 - acceptance for row in rows]
    assert np.mean(found[0.95]) < 0.15 < np.mean(found[0.6]) < 0.6
    assert before == helpers.contents(frozen)
    assert "between 0 and 1" in refusal("predict", f"--workdir={frozen}", photos, "--acceptance=90")
    assert "new classes, or a new" in cocl("predict", f"--workdir={frozen}", photos / "ood").err


@pytest.mark.slow
def test_an_export_has_the_p_value_and_the_acceptance_asked_for(frozen, photos, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    cocl("export", f"--workdir={frozen}", f"--output={tmp_path}/a.onnx", "--acceptance=0.6")
    classifier, paths = Classifier.load(frozen), sorted(photos.glob("test/*/*"))
    pixels = np.stack([classifier.settings.decoder.resized(x.read_bytes()) for x in paths])
    session = onnxruntime.InferenceSession(tmp_path / "a.onnx")
    is_unknown, p = session.run(["is_unknown", "p_value"], {"images": pixels})
    assert np.abs(p - classifier.p_value(paths)).mean() < 0.01
    assert is_unknown.tolist() == (p < 0.40001).tolist() and is_unknown.mean() > 0.15


@pytest.mark.slow
def test_features_are_computed_once_for_each_content(train, frozen, photos, tmp_path, computed):
    moved = shutil.copytree(photos / "train", tmp_path / "moved")
    (moved / "robin").rename(moved / "wren")
    helpers.save(moved / "wren" / "00.png", helpers.noise(12, 12, 3, seed=77))
    (moved / "wren" / "broken.png").write_bytes(b"no")
    said = train(tmp_path / "run", f"data.train={moved}", "eval.score=knn")
    assert sum(computed) == 1 and "broken.png" in said.err
    train(tmp_path / "larger", "data.image_size=42")
    assert sum(computed) == 1 + 85


@pytest.mark.slow
def test_a_stored_run_evaluates_again_and_on_other_photos(frozen, photos, tmp_path):
    command = "evaluate", f"--workdir={frozen}", f"--output={tmp_path}/metrics.json"
    cocl(*command)
    assert helpers.metrics(tmp_path) == helpers.metrics(frozen)
    cocl(*command, f"--config.data.test={photos}/test", "--score=all")
    found = helpers.metrics(tmp_path)
    assert not found["out_of_fold"] and found["ood"]["ood"]["n_id"] == 103
    assert set(found["skipped_scores"]) == {"vim", "fdbd", "react", "scale"}


def test_fit_takes_photos_by_default_and_uses_outliers(keys, photos):
    overrides = keys | {"data.outliers": photos / "outliers"}
    logits = fit(photos / "train", overrides=overrides).logits([photos / "test", photos / "ood"])
    assert (logits.argmax(axis=1) == 5).tolist() == [False] * 103 + [True] * 21


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("data.image_size=32", "multiple of 14, such as 28"),
        ("model.name=dinov2_small", "do not fit the network"),
        ("eval.head=network", "train.epochs is 0"),
        ("train.learning_rate=0.1", "no use for train.learning_rate"),
        ("method.name=oe", "no use for method.name"),
    ],
)
def test_a_mistake_is_named(train, tmp_path, flag, message):
    assert message in train(tmp_path / "run", flag, status=1).err and not [*tmp_path.iterdir()]


def test_damaged_weights_are_named(frozen, photos, tmp_path):
    run = shutil.copytree(frozen, tmp_path / "run")
    (run / "classifier.safetensors").write_bytes(b"cut")
    assert "repeat the training command" in refusal("predict", f"--workdir={run}", photos / "ood")


@pytest.mark.slow
@pytest.mark.usefixtures("drawn_plots")
def test_tuning_with_cocl_moves_the_last_block_alone_and_exports(train, keys, photos, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    flags = "method.name=cocl", "model.frozen_stages=1", f"data.outliers={photos}/outliers"
    flags += "train.epochs=5", "train.batch_size=32", "train.outlier_batch_size=16"
    flags += "data.test_share=0.1", "data.calibration_share=0.15", "model.classifier=cosine"
    train(tmp_path, *flags, "train.learning_rate=1e-4", "train.log_every=1", "data.color_jitter=0")
    assert helpers.history(tmp_path)[0]["id_loss"] < np.log(6) / 2  # it starts from the means
    classifier, before = (
        Classifier.load(tmp_path),
        safetensors.numpy.load_file(keys["model.pretrained"]),
    )
    for n in (0, 1):
        kernel = classifier.encoder.weights["variables"]["params"]["backbone"][f"block0{n}"]["fc1"][
            "kernel"
        ]
        assert np.array_equal(kernel.T, before[f"encoder.layer.{n}.mlp.fc1.weight"]) == (n == 0)
    for name in ("a.onnx", "a.stablehlo"):
        assert (
            "match JAX's"
            in cocl("export", f"--workdir={tmp_path}", f"--output={tmp_path / name}").err
        )
    session, paths = (
        onnxruntime.InferenceSession(tmp_path / "a.onnx"),
        [*photos.glob("test/*/00.png")],
    )
    notes = session.get_modelmeta().custom_metadata_map
    pixels = np.stack(
        [Image.open(x).resize((28, 28), Image.Resampling[notes["resampling"]]) for x in paths]
    )
    names = np.array(json.loads(notes["class_names"]))[
        session.run(["label"], {"images": pixels})[0]
    ]
    assert (
        names.tolist()
        == [x.parent.name for x in paths]
        == [x.label for x in classifier.predict(paths)]
    )


def test_python_calls_run_the_network_once_for_each_image(frozen, computed):
    classifier, images = Classifier.load(frozen), helpers.noise(3, 20, 20, 3, seed=4321)
    for call in ("predict", "logits", "p_value", "predict_proba", "embed"):
        assert len(getattr(classifier, call)(images)) == 3
    assert sum(computed) == 3


@pytest.mark.slow
def test_photos_has_no_key_of_training_and_never_imports_the_trainer(frozen, keys, photos):
    stored = json.loads((frozen / "config.json").read_text())["config"]
    assert stored["train"] == {"epochs": 0} and "method" not in stored
    assert "flip" not in stored["data"] and "batch_size" not in base_config("photos").train
    script = (
        "import sys, cocl_jax\n"
        "from cocl_jax.encoders import backbones, vit\n"
        "tiny = backbones.transformer.entry(vit.Variant(64, 2, 1, 256))\n"
        "backbones.BACKBONES['tiny_vit'] = tiny\n"
        f"keys = {json.dumps(keys, default=str)}\n"
        f"found = cocl_jax.fit('{photos}/train', overrides=keys).metrics\n"
        "print(found['accuracy']['all'], [x for x in sys.modules if 'cocl_jax.training' in x])"
    )
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert said.stdout == f"{helpers.metrics(frozen)['accuracy']['all']} []\n", said.stderr


@pytest.mark.parametrize("kind", ["frozen", "trained"])
def test_a_saved_model_is_one_file_that_every_command_opens(kind, request, photos, tmp_path):
    run, file = request.getfixturevalue(kind), tmp_path / "birds.cocl"
    (ours := Classifier.load(run).with_acceptance(0.9)).save(file)
    loaded = Classifier.load(file)
    assert loaded.predict(photos / "test") == ours.predict(photos / "test")
    assert loaded.metrics is None  # they were measured at another acceptance
    with safetensors.safe_open(file, "numpy") as opened:
        assert str(photos.parent) not in opened.metadata()["cocl"]
    flag = f"--workdir={file}"
    expected = cocl("predict", f"--workdir={run}", photos / "ood", "--acceptance=0.9").out
    assert cocl("predict", flag, photos / "ood").out == expected
    cocl("review", flag, photos / "ood", f"--output={tmp_path}/review.csv")
    assert "ood/00.png,rejected" in (tmp_path / "review.csv").read_text()
    assert "holds no images" in refusal("evaluate", flag)
    new = helpers.write_classes(tmp_path / "new", dict.fromkeys(helpers.COUNTS, 20), seed=9)
    cocl("evaluate", flag, f"--config.data.test={new}", f"--output={tmp_path}/metrics.json")
    accepted = 100 * np.mean([not row.is_unknown for row in ours.predict(new)])
    assert helpers.metrics(tmp_path)["accepted"]["all"] == pytest.approx(accepted)
    cocl("export", f"--workdir={run}", f"--output={tmp_path}/copy.cocl")
    assert Classifier.load(tmp_path / "copy.cocl").metrics == helpers.metrics(run)
    file.write_bytes(file.read_bytes()[:-9])
    assert "damaged" in refusal("predict", flag, photos / "ood")
    with pytest.raises(UserError, match="has changed since"):
        ours.save(file)
