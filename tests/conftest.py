import logging
import os
import shutil
import tempfile

# Before JAX and tfds are imported. Workers and child processes inherit the one cache.
if "COCL_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="cocl-tests-")
    os.environ["COCL_TEST_CACHE"] = _cache.name
os.environ |= {
    "JAX_COMPILATION_CACHE_DIR": os.environ["COCL_TEST_CACHE"],
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_backend_optimization_level=0",  # compiling is most of the tests' time
    "XDG_CACHE_HOME": os.environ["COCL_TEST_CACHE"],
    "XDG_STATE_HOME": os.environ["COCL_TEST_CACHE"],
    "HF_HOME": os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface")),
    "NO_GCE_CHECK": "true",
    "ORT_DISABLE_TELEMETRY": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}

import numpy as np
import pytest
import safetensors.numpy

from cocl_jax.reports import plots
from tests import helpers


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """A folder with train/, test/, outliers/ and ood/, and tiny.py, a config that names them."""
    root = tmp_path_factory.mktemp("photos")
    helpers.write_classes(root / "train", helpers.COUNTS, seed=0)
    helpers.write_classes(
        root / "test", dict(zip(helpers.COUNTS, (23, 20, 20, 20, 20), strict=True)), seed=1
    )
    helpers.write_noise(root / "outliers", 40, seed=2)
    helpers.write_noise(root / "ood", 21, seed=3)
    (root / "tiny.py").write_text(helpers.TINY_CONFIG.format(root=root))
    return root


@pytest.fixture(scope="session")
def tiny(photos):
    return f"--config={photos}/tiny.py"


@pytest.fixture(scope="session")
def trained(tiny, tmp_path_factory):
    """A finished run. Tests that change it work on `run`, its copy."""
    path = tmp_path_factory.mktemp("runs") / "trained"
    helpers.cocl("train", tiny, f"--workdir={path}")
    return path


@pytest.fixture(scope="session", autouse=True)
def no_plots():
    """They take as long as a tiny training. Yields the real thing."""
    real, plots.render = plots.render, lambda *_, **__: ""
    yield real
    plots.render = real


@pytest.fixture
def drawn_plots(no_plots, monkeypatch):
    monkeypatch.setattr(plots, "render", no_plots)


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "a moved run")


@pytest.fixture
def log(caplog):
    """The package's log, which the commands keep from the root logger."""
    logger = logging.getLogger("cocl_jax")
    logger.addHandler(caplog.handler)
    yield caplog
    logger.removeHandler(caplog.handler)


@pytest.fixture(scope="session")
def real_data():
    if "COCL_TEST_DATA" not in os.environ:
        pytest.skip("set COCL_TEST_DATA to the folder of the stand-in archives")
    return os.environ["COCL_TEST_DATA"]


@pytest.fixture
def two_hosts():
    processes = []

    def launch(*command, **options):
        flags = f"--coordinator_address=127.0.0.1:{helpers.free_port()}", "--num_processes=2"
        processes.extend(
            helpers.start(*command, *flags, f"--process_id={n}", **options) for n in (0, 1)
        )
        return processes[-2:]

    yield launch
    for process in processes:
        process.kill()


@pytest.fixture
def host(monkeypatch):
    """A loopback server in the place of the built-in sets' publishers."""
    from cocl_jax.data.sources import downloads
    from tests import official

    with official.Host() as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        for name, download in official.served_at(server.address).items():
            monkeypatch.setitem(downloads.DOWNLOADS, name, download)
        yield server
        server.shutdown()


@pytest.fixture(scope="session")
def weights(tmp_path_factory):
    """Random weights of the tiny network, under timm's names."""
    layers = {"conv1": (4, 3, 7), "layer1.0.conv1": (4, 4, 3), "layer1.0.conv2": (4, 4, 3)}
    layers |= {
        "layer4.0.conv1": (32, 4, 3),
        "layer4.0.conv2": (32, 32, 3),
        "layer4.0.downsample.0": (32, 4, 1),
    }
    rng, tensors = np.random.default_rng(0), {}
    for name, (outputs, inputs, size) in layers.items():
        tensors[f"{name}.weight"] = rng.normal(
            0, 1 / size / inputs**0.5, (outputs, inputs, size, size)
        )
        norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
        for part, value in {"weight": 1, "bias": 0.5, "running_mean": 0, "running_var": 1}.items():
            tensors[f"{norm}.{part}"] = np.full(outputs, value)
    path = tmp_path_factory.mktemp("weights") / "model.safetensors"
    safetensors.numpy.save_file({name: np.float32(x) for name, x in tensors.items()}, path)
    return path


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """Settings for random weights of a small transformer, under the names of `transformers`."""
    shapes = {"cls_token": (1, 1, 64), "mask_token": (1, 64), "position_embeddings": (1, 1370, 64)}
    shapes = {f"embeddings.{name}": shape for name, shape in shapes.items()}
    layers = {"embeddings.patch_embeddings.projection": (64, 3, 14, 14), "layernorm": (64,)}
    for block in ("encoder.layer.0", "encoder.layer.1"):
        square = "attention.query", "attention.key", "attention.value", "output.dense"
        layers |= {f"{block}.attention.{name}": (64, 64) for name in square}
        layers |= {f"{block}.mlp.fc1": (256, 64), f"{block}.mlp.fc2": (64, 256)}
        layers |= {f"{block}.norm{n}": (64,) for n in (1, 2)}
        shapes |= {f"{block}.layer_scale{n}.lambda1": (64,) for n in (1, 2)}
    for name, shape in layers.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    rng, file = np.random.default_rng(0), tmp_path_factory.mktemp("vit") / "model.safetensors"
    tensors = {
        name: np.float32(rng.normal(len(shape) == 1 and "bias" not in name, 0.05, shape))
        for name, shape in shapes.items()
    }
    safetensors.numpy.save_file(tensors, file)
    return {"model.name": "tiny_vit", "model.pretrained": file, "data.image_size": 28}


@pytest.fixture(params=["chromium", "firefox"])
def tab(request):
    """In a browser that can look up no host. A script's error fails the test."""
    from playwright.sync_api import sync_playwright

    names, options = ("chromium", "google-chrome"), {}
    options["args"] = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    if request.param == "firefox":
        offline = {"network.dns.disabled": True, "network.proxy.type": 0}
        names, options = ("firefox-esr", "firefox"), {"firefox_user_prefs": offline}
        options["channel"] = "moz-firefox"
    path = next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"no {names[0]}")
    with sync_playwright() as playwright:
        browser = playwright[request.param].launch(executable_path=path, **options)
        page, problems = browser.new_context().new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        yield page
        browser.close()
    assert not problems
