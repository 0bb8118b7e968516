"""`hf:NAME`: each family against numbers from `transformers`. See `reference/`."""

import json
import shutil
import types
import unittest.mock

import huggingface_hub.errors
import jax
import numpy as np
import pytest
import safetensors.numpy

from cocl_jax import Classifier, UserError, fit
from cocl_jax.encoders import backbones, hub, pretrained
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.runs import migrate
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from tests import helpers

THEIRS = np.load(helpers.ROOT / "tests" / "reference" / "hub_families.npz")
PLAIN = {"model.middle_tokens": False, "model.dtype": "float32"}


def repository(folder, family):
    files = {
        "config.json": str(THEIRS[f"{family}:config"]).encode(),
        "preprocessor_config.json": b'{"image_mean": [0.1, 0.2, 0.3], "resample": 3}',
        "model.safetensors": THEIRS[f"{family}:weights"].tobytes(),
    }
    helpers.write_files(folder, files)
    return f"hf:{folder}"


def network(settings):
    module = backbones.of(settings.model).build(settings.model, Placement("cpu"))
    variables = pretrained.load_backbone(settings.model, may_download=True)
    return lambda x, **options: jax.jit(lambda v: module.apply(v, x, False, **options))(variables)


@pytest.mark.parametrize("family", ["dinov2_swiglu", "registers", "vit", "siglip"])
def test_each_family_gives_the_features_and_patches_of_transformers(family, tmp_path):
    keys = {"model.name": repository(tmp_path, family)}
    keys |= {} if family in ("vit", "siglip") else {"data.image_size": 16}
    settings, x = helpers.settings("photos", PLAIN | keys), THEIRS[f"{family}:input"]
    assert (settings.decoder.size, settings.decoder.interpolation) == (x.shape[1], "bicubic")
    assert backbones.of(settings.model).mean == [0.1, 0.2, 0.3]
    apply, patches = network(settings), THEIRS[f"{family}:tokens"][:, -16:]
    np.testing.assert_allclose(apply(x), THEIRS[f"{family}:features"], atol=1e-4)
    np.testing.assert_allclose(apply(x, patches=True), patches, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in THEIRS if "/" in x])
def test_published_models_give_the_features_of_transformers(name):
    keys = {"model.name": f"hf:{name}"} | ({"data.image_size": 70} if "dino" in name else {})
    try:
        apply = network(settings := helpers.settings("photos", PLAIN | keys))
    except UserError as error:
        assert "Hugging Face hub" in str(error)
        pytest.skip(f"the hub is out of reach: {error}")
    entry, pixels = backbones.of(settings.model), settings.decoder.resized(THEIRS["pattern"])
    features = apply((pixels[None] / 255 - entry.mean) / entry.std)
    np.testing.assert_allclose(features[0, :48], THEIRS[name], atol=2e-3)


@pytest.mark.slow
def test_a_model_opens_and_exports_without_its_repository(photos, tmp_path):
    name = repository(tmp_path / "hub", "siglip")
    ours = fit(photos / "train", overrides={"model.name": name})
    ours.save(tmp_path / "a.cocl")
    shutil.rmtree(tmp_path / "hub")
    loaded = Classifier.load(tmp_path / "a.cocl")
    assert loaded.predict(photos / "test") == ours.predict(photos / "test")
    assert str(tmp_path).encode() not in (tmp_path / "a.cocl").read_bytes()
    loaded.export(tmp_path / "a.onnx")


def test_a_timm_resnet_needs_one_key_and_another_architecture_is_refused(tmp_path):
    def model(config):
        (tmp_path / "config.json").write_text(json.dumps(config))
        return helpers.settings("photos", {"model.name": f"hf:{tmp_path}"}).model

    found = model({"architecture": "resnet34"})
    assert (found.name, found.stem, found.pretrained) == ("resnet34", "imagenet", str(tmp_path))
    for config in ({"model_type": "convnext"}, {"architecture": "convnext_tiny"}):
        with pytest.raises(UserError, match=r"is a convnext.*OpenSetClassifier"):
            model(config)
    with pytest.raises(UserError, match="Cannot use the config"):
        model([])


@pytest.mark.parametrize(
    ("steps", "white"),
    [({}, 1), ({"do_rescale": False}, 255), ({"rescale_factor": 1 / 127.5}, 2)],
)
def test_the_processors_own_file_and_rescaling_are_followed(steps, white, tmp_path):
    name, steps = repository(tmp_path, "vit"), steps | {"image_mean": 0.4, "image_std": 0.2}
    (tmp_path / "processor_config.json").write_text(json.dumps({"image_processor": steps}))
    entry = backbones.of(helpers.settings("photos", {"model.name": name}).model)
    np.testing.assert_allclose((1 - np.array(entry.mean)) / entry.std, (white - 0.4) / 0.2, 1e-5)


def test_sharded_weights_and_another_filter_are_refused_by_their_cause(tmp_path):
    keys = {"model.name": repository(tmp_path, "vit")}
    (tmp_path / "model.safetensors").rename(tmp_path / "model-00001-of-00002.safetensors")
    with pytest.raises(UserError, match="shards"):
        network(helpers.settings("photos", keys))
    (tmp_path / "preprocessor_config.json").write_text('{"resample": 1}')
    with pytest.raises(UserError, match="Cannot use the config"):
        helpers.settings("photos", keys)


def test_a_cached_tower_serves_when_the_hub_is_out_of_reach_and_a_gate_is_named(monkeypatch):
    def fail(error):
        def call(*_, **__):
            raise error

        return call

    whole = safetensors.numpy.save({"a": np.ones(3), "text.b": np.ones(3)})
    monkeypatch.setattr(huggingface_hub, "is_offline_mode", lambda: False)
    monkeypatch.setattr(hub, "_reader", lambda _: lambda *span: whole[slice(*span)])
    about = types.SimpleNamespace(commit_hash="a" * 40)
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", lambda _: about)
    first = hub.download("nobody/tower", True, unwanted="text.")
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", fail(ConnectionError()))
    monkeypatch.setattr(hub, "_reader", fail(ConnectionError()))
    assert hub.download("nobody/tower", True, unwanted="text.") == first
    gate = huggingface_hub.errors.GatedRepoError("", response=unittest.mock.MagicMock())
    monkeypatch.setattr(hub, "_reader", fail(gate))
    with pytest.raises(UserError, match="gated"):
        hub.download("nobody/other", True, unwanted="text.")


def test_siglip_has_its_own_filter_and_a_stored_run_keeps_the_one_that_it_had():
    settings = helpers.settings("photos", {"model.name": "siglip2_base"})
    assert settings.decoder.interpolation == "bilinear"
    old = {"format": 2, "config": settings.config.to_dict(), "fingerprints": {}}
    del old["config"]["data"]["interpolation"]
    migrated = resolve(migrate.record(old, "run")["config"], {})
    assert Settings.of(migrated).decoder.interpolation == "bicubic"
