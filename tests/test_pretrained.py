"""Where pretrained weights come from, and which are refused."""

import errno
import re
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy
from huggingface_hub import constants, errors

from cocl_jax import UserError
from cocl_jax.encoders import hub, pretrained
from tests import helpers


def load(source, name="tiny", may_download=True):
    keys = {"model.name": name, "model.width": 4, "model.pretrained": source}
    return pretrained.load_backbone(helpers.settings("custom", keys).model, may_download)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"layer1.0.se.fc1.weight": np.ones((2, 4, 1, 1), "f")}, "has no params/layer1_0/se/fc1"),
        ({"layer4.0.bn2.bias": None}, "they lack params/layer4_0/bn2/bias"),
        ({"layer4.0.bn2.bias": np.ones(3, "f")}, "shape differs of params/layer4_0/bn2/bias"),
    ],
)
def test_weights_must_fit_tensor_for_tensor(weights, tmp_path, change, message):
    tensors = {
        k: x for k, x in (safetensors.numpy.load_file(weights) | change).items() if x is not None
    }
    safetensors.numpy.save_file(tensors, tmp_path / "model.safetensors")
    with pytest.raises(UserError, match=message):
        load(tmp_path)


def test_the_keyword_means_a_pinned_revision_whatever_folders_are_near(
    weights, tmp_path, monkeypatch
):
    helpers.write_files(tmp_path, {"imagenet/model.safetensors": b""})
    monkeypatch.chdir(tmp_path)
    asked = []
    monkeypatch.setattr(
        huggingface_hub, "hf_hub_download", lambda *x, **k: asked.append((x[0], k)) or weights
    )
    with pytest.raises(UserError, match=r"another network. Add --config.model.name=tiny"):
        load("imagenet", "resnet18")
    assert asked[0][0] == "timm/resnet18.a1_in1k"
    assert re.fullmatch("[0-9a-f]{40}", asked[0][1]["revision"])


@pytest.mark.parametrize(
    ("error", "may_download", "cause"),
    [
        (errors.HFValidationError("no"), True, "check the name"),
        (OSError(errno.ENOSPC, "No space left on device"), True, "No space left.*HF_HOME"),
        (RuntimeError("Proxy refused"), True, "Proxy refused.*proxy"),
        (errors.LocalEntryNotFoundError("no"), False, "data.download is off"),
    ],
)
def test_each_failure_of_the_hub_names_its_cause(monkeypatch, error, may_download, cause):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fail)
    with pytest.raises(UserError, match=cause):
        load("someone/weights", may_download=may_download)


@pytest.fixture
def published(host, tmp_path, monkeypatch):
    """The content of the repository a/b, on a loopback hub."""
    address = host.address + "/{repo_id}/{filename}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", address)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_DOWNLOAD_TIMEOUT", 0.5)
    host.files["a/b/model.safetensors"] = helpers.noise(300_000).tobytes()
    return host.files["a/b/model.safetensors"]


@pytest.mark.parametrize("fault", ["cuts", "stalls"])
def test_a_broken_download_of_weights_is_retried(host, published, fault):
    host.faults = [fault]
    assert Path(hub.download("a/b", True)).read_bytes() == published
    assert len(host.starts) == 2


def test_weights_that_are_damaged_in_the_cache_are_fetched_again(published):
    file = Path(hub.download("a/b", True)).resolve()
    file.chmod(0o600), file.write_bytes(published[::-1])
    assert Path(hub.download("a/b", True)).read_bytes() == published
