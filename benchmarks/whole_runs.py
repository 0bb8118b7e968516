"""`train.py` itself on `cifar100lt`, with made-up data of the real size: start-up and memory."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.ours import random_images
from cocl_jax import priors
from cocl_jax.reports.tables import Table


def _train(folder: Path, steps: int) -> list[str]:
    settings = {"data.dir": folder, "data.train": "train.npz", "data.test": "test.npz"}
    settings |= {"data.outliers": "outliers.npy", "data.ood": "", "train.log_every": 1}
    settings |= {"train.steps": steps, "train.checkpoint_seconds": 0}
    command = [
        sys.executable,
        "-m",
        "cocl_jax",
        "train",
        "--config=cifar100lt",
        f"--workdir={folder}/run",
    ]
    command += [f"--config.{key}={value}" for key, value in settings.items()]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
    history, began = folder / "run" / "history.jsonl", time.perf_counter()
    before = history.read_text() if history.exists() else ""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(command, env=environment, **quiet)
    while not history.exists() or history.read_text() == before:
        if process.poll() is not None:
            raise SystemExit(f"This failed: {' '.join(command)}")
        time.sleep(0.05)
    seconds = time.perf_counter() - began
    peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9
    return [f"{seconds:.0f}", f"{peak:.1f}"]


def measure() -> Table:
    with tempfile.TemporaryDirectory() as name:
        folder, counts = Path(name), priors.long_tailed_counts(500, 100, 100)
        labels = np.repeat(np.arange(100), counts)
        np.savez(folder / "train.npz", images=random_images(len(labels), 32, 32), labels=labels)
        unseen = 255 - random_images(1000, 32, 32)  # the same draws would be copies of training's
        np.savez(folder / "test.npz", images=unseen, labels=np.arange(1000) % 100)
        with (folder / "outliers.npy").open("wb") as file:  # in parts: a child inherits our peak
            header = {"descr": "|u1", "fortran_order": False, "shape": (300_000, 32, 32, 3)}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines([random_images(10_000, 32, 32).tobytes()] * 30)
        rows = [["new run", *_train(folder, 3)], ["resumed, compiled before", *_train(folder, 6)]]
    title = "cifar100lt with 300,000 outliers, from the command to the end of its evaluation"
    return Table(title, ["", "Seconds until a step is done", "Peak GB"], rows)
