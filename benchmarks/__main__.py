"""Times the product beside PyTorch on a CPU, or on an accelerator (`device`, `gpu_*`)."""

import argparse
import os
import tempfile
from collections.abc import Iterator

import numpy as np
from PIL import Image

from benchmarks import device, growth, whole_runs
from benchmarks.turns import race
from cocl_jax.errors import UserError, require_extra
from cocl_jax.reports.tables import Table
from cocl_jax.support import allocator
from cocl_jax.support.compiling import cpu_has_bfloat16

AGAINST_PYTORCH = ("step", "small_step", "scoring", "decoding")
ON_A_GPU = ("gpu_step", "gpu_photos")  # against PyTorch too


def _step(width: int, rounds: int) -> Table:
    size, dtype = {"width": width}, "bfloat16" if cpu_has_bfloat16() else "float32"
    tuned = size | {"tuned": dtype}
    contestants = {
        "cocl-jax": ("ours", "train_step", size),
        f"PyTorch, channels-last, {dtype}": ("pytorch", "train_step", tuned),
        "the same, compiled": ("pytorch", "train_step", tuned | {"compiled": True}),
        "PyTorch as released": ("pytorch", "train_step", size),
        "plain Flax": ("ours", "train_step", size | {"plain": True}),
    }
    if cpu_has_bfloat16():
        contestants["cocl-jax, float32"] = ("ours", "train_step", size | {"dtype": "float32"})
    if hasattr(os, "sched_setaffinity"):
        contestants["cocl-jax, one core"] = ("ours", "train_step", size | {"one_core": True})
    if width == 64:
        contestants["our drawing, augmentation and losses"] = ("ours", "all_but_the_network", {})
    return race(f"A step of ResNet-18 at width {width}, 128 + 256 images", contestants, rounds)


def _scoring(rounds: int) -> Table:
    settings = {"as released": {}, "channels-last, float32": {"tuned": "float32"}}
    settings["compiled and frozen, float32"] = {"tuned": "float32", "compiled": True}
    if cpu_has_bfloat16():
        settings["channels-last, bfloat16"] = {"tuned": "bfloat16"}
    contestants = {"cocl-jax, float32": ("ours", "scoring", {"count": 1024})}
    for name, arguments in settings.items():
        contestants[f"PyTorch, {name}"] = ("pytorch", "scoring", {"count": 1024} | arguments)
    return race("Scoring 1,024 images with ResNet-18", contestants, rounds)


def _decoding(folder: str | None, rounds: int) -> Table:
    with tempfile.TemporaryDirectory() as made_up:
        for number in range(0 if folder else 64):
            pattern = np.random.default_rng(number).integers(0, 256, (94, 125, 3), np.uint8)
            Image.fromarray(pattern).resize((500, 375)).save(f"{made_up}/{number}.JPEG", quality=90)
        cores = os.cpu_count() or 1
        arguments = {"folder": folder or made_up, "cores": cores, "batches": 25 * cores}
        sides = {"cocl-jax": "ours", "PyTorch DataLoader": "pytorch"}
        contestants = {name: (module, "decoding", arguments) for name, module in sides.items()}
        table = race(f"Decoding and cropping 800 JPEGs a core, on {cores}", contestants, rounds)
    rows = [[*row[:3], f"{800 / float(row[1]):.0f}"] for row in table.rows]
    return Table(table.title, [*table.header[:3], "Images a second a core"], rows)


def _gpu_step(rounds: int) -> Table:
    steps = {"count": 50}
    contestants = {
        "cocl-jax": ("ours", "device_steps", steps | {"name": "cifar100lt"}),
        "PyTorch, compiled": ("pytorch", "device_steps", steps),
        "the same, with CUDA graphs": ("pytorch", "device_steps", steps | {"graphs": True}),
    }
    return race("50 steps of ResNet-18, 128 + 256 images, in bfloat16", contestants, rounds)


def _gpu_photos(rounds: int) -> Table:
    rows = []
    for name, width in (("dinov2_small", 384), ("dinov2_base", 768)):
        contestants = {
            f"cocl-jax, {name}": ("ours", "encoding", {"name": name, "count": 1024}),
            f"PyTorch, {name}": ("pytorch", "encoding", {"width": width, "count": 1024}),
        }
        table = race("Features of 1,024 decoded photos at 280 pixels", contestants, rounds)
        rows += table.rows
    return table._replace(rows=rows)


def _tables(flags: argparse.Namespace) -> Iterator[Table]:
    parts = {
        "step": lambda: _step(64, flags.rounds),
        "small_step": lambda: _step(16, 2 * flags.rounds),
        "scoring": lambda: _scoring(flags.rounds),
        "decoding": lambda: _decoding(flags.jpegs, flags.rounds),
        "gpu_step": lambda: _gpu_step(flags.rounds),
        "gpu_photos": lambda: _gpu_photos(flags.rounds),
        "whole_runs": whole_runs.measure,
        "growth": growth.measure,
        "device": lambda: device.measure(flags.config, flags.rounds, flags.peak_tflops),
    }
    # A child inherits our peak memory, which the other parts would raise above growth's own.
    for part in sorted(flags.parts, key=lambda part: part != "growth"):
        if part in AGAINST_PYTORCH + ON_A_GPU:
            require_extra("torch", "bench", "Timing PyTorch")
        yield parts[part]()


if __name__ == "__main__":
    on_cpu = [*AGAINST_PYTORCH, "whole_runs"]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    on_device = ["device", *ON_A_GPU]
    parser.add_argument(
        "--parts", nargs="+", choices=[*on_cpu, "growth", *on_device], default=on_cpu
    )
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--jpegs", help="a folder of .JPEG files to decode (default: made up)")
    parser.add_argument("--config", default="cifar100lt", choices=["cifar100lt", "imagenetlt"])
    parser.add_argument("--peak_tflops", type=float, help="of one device, in bfloat16")
    flags = parser.parse_args()
    if set(flags.parts).isdisjoint(on_device):
        allocator.keep_freed_memory()
        os.environ["JAX_PLATFORMS"] = "cpu"  # for the contestants' processes
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they share the GPU
    try:
        for table in _tables(flags):
            print(table.as_markdown(), end="\n\n", flush=True)
    except UserError as error:
        parser.exit(1, f"error: {error}\n")
