"""Made-up images, and ways to run the commands. Run itself, it is `cocl` with a tiny network."""

import contextlib
import io
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from etils import epath
from PIL import Image

from cocl_jax import base_config
from cocl_jax.cli.main import main
from cocl_jax.data import datasets
from cocl_jax.encoders.backbones import BACKBONES, resnet, transformer
from cocl_jax.encoders.resnet import ARCHITECTURES
from cocl_jax.encoders.vit import Variant
from cocl_jax.runs import checkpoints
from cocl_jax.runs.config import pin_paths, resolve
from cocl_jax.runs.settings import Settings

ARCHITECTURES["tiny"] = ((1, 0, 0, 1), False)  # two blocks compile much sooner than eight
ARCHITECTURES["stem_only"] = ((0, 0, 0, 0), False)

BACKBONES |= {"tiny": resnet.entry(), "stem_only": resnet.entry()}
BACKBONES["tiny_vit"] = transformer.entry(Variant(64, 2, 1, 256), "no/hub")
BACKBONES["tiny_fixed"] = transformer.entry(Variant(64, 2, 1, 256), "no/hub", 14, mean=(0.5,) * 3)

ROOT = Path(__file__).parents[1]
# Alphabetical, but in no order of size, and with names that need care.
COUNTS = {"<script>": 12, "=cmd()": 40, "café 鳥": 3, "robin": 24, "unknown": 6}
TINY_CONFIG = """
from cocl_jax import base_config

def get_config():
    config = base_config()
    config.data.dir = "{root}"
    config.data.train, config.data.test, config.data.outliers = "train", "test", "outliers"
    config.data.ood = "cifar=ood"
    config.data.image_size = 8
    config.data.crop, config.data.color_jitter = "none", False
    config.model.name, config.model.width, config.model.cpu_convolution = "tiny", 4, False
    config.train.epochs, config.train.learning_rate, config.train.log_every = 6, 0.01, 7
    config.train.batch_size = config.train.outlier_batch_size = 8
    return config
"""
_COLORS = [(220, 40, 40), (40, 220, 40), (40, 40, 220), (220, 220, 40), (40, 220, 220)]


def settings(name=None, overrides=()):
    return Settings.of(pin_paths(resolve(base_config(name), dict(overrides))))


def known(**data):
    """The labelled sets of a config with these keys of `data`."""
    sets = settings(None, {f"data.{key}": value for key, value in data.items()}).sets
    return datasets.read(sets)


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
    image.save(path, **options)
    return path


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, np.uint8)


def scene(seed, size=32):
    """Smooth colours, which survive JPEG and resizing as a photo does."""
    return Image.fromarray(noise(6, 6, 3, seed=seed)).resize((size, size), Image.Resampling.BICUBIC)


def write_classes(folder, counts, seed=0):
    """Each class has its own colour."""
    rng = np.random.default_rng(seed)
    for (name, count), color in zip(counts.items(), _COLORS, strict=False):
        for number in range(count):
            pixels = (color + rng.normal(0, 25, (12, 12, 3))).clip(0, 255).astype(np.uint8)
            save(folder / name / f"{number:02}.png", pixels)
    return folder


def write_noise(folder, count, seed=0):
    for number, pixels in enumerate(noise(count, 12, 12, 3, seed=seed)):
        save(folder / f"{number:02}.png", pixels)
    return folder


class Result(NamedTuple):
    out: str
    err: str


def cocl(*arguments, status=0):
    """Runs a command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        assert main(list(map(str, arguments))) == status, err.getvalue()
    return Result(out.getvalue(), err.getvalue())


def refusal(*arguments):
    return cocl(*arguments, status=1).err.rpartition("error: ")[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(*arguments, devices=1, module="tests.helpers", env=None):
    """Runs a command in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)} | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return Result(out, err)


def saved_steps(run):
    return sorted(int(path.name) for path in run.glob("checkpoints/*") if path.name.isdecimal())


def wait_for_a_save(process, run, after=0):
    while not any(step > after for step in saved_steps(run)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def state(run):
    """Everything in the newest checkpoint, as one vector."""
    leaves = jax.tree.leaves(checkpoints.restore(epath.Path(run))[1])
    return np.concatenate([np.ravel(leaf) for leaf in leaves])


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def history(run):
    return [json.loads(line) for line in (run / "history.jsonl").read_text().splitlines()]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def without_plots():
    from cocl_jax.reports import plots

    plots.render = lambda *_, **__: ""
    return main()


if __name__ == "__main__":
    sys.exit(main() if "COCL_TEST_PLOTS" in os.environ else without_plots())
