"""Joined encoders, turned views, the choice among them, and downloading part of a file."""

import io
import json

import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
import safetensors.numpy
from PIL import Image

from cocl_jax import Classifier, UserError, fit
from cocl_jax.classifier import export
from cocl_jax.classifier.choosing import cross_validated
from cocl_jax.encoders import hub
from tests import helpers


@pytest.fixture
def joined(keys, monkeypatch):
    monkeypatch.setattr(hub, "download", lambda *_, **__: str(keys["model.pretrained"]))
    return {"model.name": "tiny_vit:2+tiny_fixed", "data.image_size": 28}


@pytest.mark.slow
def test_joined_features_are_each_encoders_own_and_export_alike(joined, photos, tmp_path):
    both = fit(photos / "train", overrides=joined | {"model.chosen": ""})
    first, second = (
        fit(photos / "train", overrides=joined | {"model.name": name})
        for name in ("tiny_vit", "tiny_fixed")
    )
    x = np.stack([np.asarray(helpers.scene(n, 28)) for n in range(3)])
    turned = (first.embed(x) + first.embed(np.rot90(x, 2, (1, 2)))) / 2
    np.testing.assert_allclose(both.embed(x), np.hstack([turned, second.embed(x)]), atol=1e-5)
    both.export(tmp_path / "a.onnx")
    (logits,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(["logits"], {"images": x})
    np.testing.assert_allclose(logits, both.logits(x), rtol=0.02, atol=0.05)


@pytest.mark.slow
def test_turned_views_are_refused_where_direction_tells_the_classes(joined, tmp_path):
    ramp = np.linspace(40, 200, 28)[:, None, None]
    for name, shade in {"up": ramp, "down": ramp[::-1], "level": 120}.items():
        for n in range(14):
            pixels = shade + helpers.noise(28, 28, 3, seed=n + 20 * len(name)) / 5
            helpers.save(tmp_path / f"train/{name}/{n}.png", pixels.astype(np.uint8))
    keys = joined | {"model.name": "tiny_vit:2", "data.find_groups": False}
    for _ in range(2):  # the second call resumes
        ours = fit(tmp_path / "train", workdir=tmp_path / "run", overrides=keys)
        assert ours.settings.model.name == "tiny_vit"
    assert "Features: tiny_vit, chosen" in (tmp_path / "run/report.html").read_text()
    assert Classifier.load(tmp_path / "run").predict(tmp_path / "train/up/0.png")[0].label == "up"


@pytest.mark.slow
def test_a_model_carries_only_the_encoders_that_it_uses(joined, photos, tmp_path):
    fit(photos / "train", overrides=joined | {"model.chosen": "tiny_fixed"}).save(
        tmp_path / "a.cocl"
    )
    names = safetensors.numpy.load_file(tmp_path / "a.cocl")
    assert sum(name.endswith("embedding/positions") for name in names) == 1
    assert Classifier.load(tmp_path / "a.cocl").embed(Image.new("RGB", (9, 9))).shape == (1, 128)


def test_cross_validation_gives_one_for_classes_far_apart_and_near_chance_for_noise():
    rng, labels = np.random.default_rng(0), np.repeat(range(4), 60)
    noise = rng.normal(size=(240, 16))
    assert cross_validated(noise + 20 * np.eye(16)[labels], labels, None) == pytest.approx(1)
    assert cross_validated(noise, labels, None) == pytest.approx((0.25 + 0.56) / 2, abs=0.07)


def test_one_encoder_or_one_file_takes_the_place_of_the_joined_ones():
    assert helpers.settings("photos", {"model.name": "dinov2_base"}).model.name == "dinov2_base"
    offline = helpers.settings("photos", {"model.pretrained": "model.safetensors"})
    assert offline.model.name == "dinov2_small:2"
    for keys, message in (
        ({"model.name": "dinov2_small:3"}, "2 or 4 views"),
        ({"model.chosen": "dinov2_base"}, "a part of model.name"),
        ({"train.epochs": 1}, "cannot be trained"),
    ):
        with pytest.raises(UserError, match=message):
            helpers.settings("photos", keys)


def test_only_the_wanted_tensors_are_read():
    tensors = {name: helpers.noise(500, seed=n) for n, name in enumerate(["a", "text.b", "v", "w"])}
    whole, asked, out = safetensors.numpy.save(tensors, {"by": "us"}), [], io.BytesIO()
    hub.copy_tensors(lambda *x: asked.append(x) or whole[slice(*x)], out, "text.")
    del tensors["text.b"]
    np.testing.assert_equal(safetensors.numpy.load(out.getvalue()), tensors)
    assert sum(stop - start for start, stop in asked) == len(whole) - 500


@pytest.mark.slow
def test_a_study_scores_the_encoders_that_its_run_chose(joined, photos, tmp_path):
    rows = {"own": {}, "half": {"eval.acceptance": 0.5}}
    (tmp_path / "study.py").write_text(f"def get_rows(config):\n    return {rows}")
    keys = joined | {f"data.{x}": photos / x for x in ("train", "test", "ood")}
    flags = "--config=photos", *(f"--config.{key}={x}" for key, x in keys.items())
    helpers.cocl("sweep", tmp_path / "study.py", *flags, f"--workdir={tmp_path}")
    first, second = (json.loads(x.read_text())["metrics"] for x in tmp_path.glob("results/*"))
    assert first["accuracy"] == second["accuracy"] and first["accepted"] != second["accepted"]


@pytest.mark.slow
def test_the_first_product_of_every_joined_encoder_stays_out_of_8_bits():
    first, second, third = np.random.default_rng(0).normal(size=(3, 4, 4)).astype("f")

    def both(x):
        return (jnp.matmul(jnp.matmul(x[None], first) ** 2, third) + jnp.matmul(x[None], second))[0]

    model = export._quantized(export._graph(both, "image", (4,), np.float32, ["row"]))
    body = next(x.g for x in model.graph.node[0].attribute if x.name == "body")
    kinds = [node.op_type for node in body.node]
    assert (kinds.count("MatMul"), kinds.count("MatMulInteger")) == (2, 1)
