"""Compiles a config's training step for GPUs that are not at hand, and says what it would need.

It uses XLA's real GPU compiler, and runs nothing. --config.KEY=VALUE sets a key of the config.
The exit status is 1 if the step will not fit.
"""

import argparse
import dataclasses
import importlib.util
import os
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import hlo
from cocl_jax import base_config, priors
from cocl_jax.cli import flags, process
from cocl_jax.data import datasets
from cocl_jax.data.image_set import MissingData
from cocl_jax.errors import UserError
from cocl_jax.methods.base import build_network
from cocl_jax.reports.tables import Table
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings, TrainingSettings
from cocl_jax.training import feeds, parallel, plan, states
from cocl_jax.training.step import Data, State, Step
from cocl_jax.training.trainer import build_step

_JAX_SHARE = 0.75  # of a GPU's memory, unless XLA_PYTHON_CLIENT_MEM_FRACTION says otherwise


class Gpu(NamedTuple):
    name: str
    memory: int
    bandwidth: int


# Both have the same chip, with 132 cores.
GPUS = {
    "h100": Gpu("H100", 84_929_347_584, 3_352_320_000_000),
    "h200": Gpu("H200", 150_109_880_320, 4_800_000_000_000),
}
_DESCRIPTION = """
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: {memory}  memory_bandwidth: {bandwidth}  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
platform_name: "CUDA"  device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 12 }}  runtime_version {{ major: 13 }}
"""
# By how `data.train` begins: the largest class, the classes, their imbalance, and the outliers.
_PAPERS_SIZES = {
    "cifar100": (500, 100, 100, 300_000),
    "cifar10": (5000, 10, 100, 300_000),
    "imagenet": (1280, 1000, 256, 500_000),
}


def sizes_of(settings: Settings) -> tuple[np.ndarray, int]:
    """The classes' sizes and the number of outliers. The paper's need not be on this machine."""
    with_outliers = settings.trains_on_outliers()
    try:
        data = datasets.read(dataclasses.replace(settings.sets, ood=""))
    except MissingData:
        names = [name for name in _PAPERS_SIZES if settings.sets.train.startswith(name)]
        if not names:
            raise
        print("The data is not here, so this takes about the paper's sizes.", file=sys.stderr)
        largest, classes, imbalance, outlier_count = _PAPERS_SIZES[names[0]]
        counts = priors.long_tailed_counts(largest, classes, settings.sets.imbalance or imbalance)
        return counts, outlier_count if with_outliers else 0
    return data.train.counts(), len(data.outliers) if with_outliers else 0


def absent_devices(gpu: Gpu, hosts: int, each: int) -> parallel.Jit:
    if not importlib.util.find_spec("jax_plugins"):
        raise UserError('This needs XLA\'s GPU compiler, but no GPU. Run pip install ".[cuda]".')
    description = _DESCRIPTION.format(**gpu._asdict())
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology=f"1x{hosts}x{each}"
    )
    return parallel.spread("jit", topology.devices)


def launch_table(title: str, launches: list[hlo.Launch]) -> Table:
    by_kind: dict[str, list[int]] = defaultdict(list)
    for launch in launches:
        by_kind[launch.kind].append(launch.bytes)
    ordered = sorted(by_kind.items(), key=lambda item: -sum(item[1]))
    ordered.append(("all", [launch.bytes for launch in launches]))
    rows = [[kind, f"{len(sizes):,}", f"{sum(sizes) / 1e6:,.1f}"] for kind, sizes in ordered]
    collectives = [launch.kind for launch in launches if launch.is_collective]
    others = len(collectives) - collectives.count("all-reduce")
    notes = (
        f"Inner loops: {len(by_kind['inner loop'])}.",
        f"Collectives: {len(collectives)}, of which {others} other than all-reduce.",
    )
    return Table(title, ["", "Launches", "MB moved"], rows, notes)


def memory_note(compiled: Any, gpu: Gpu) -> tuple[str, bool]:
    """What one device must hold, and whether it can."""
    found = compiled.memory_analysis()
    kept = found.argument_size_in_bytes + found.output_size_in_bytes - found.alias_size_in_bytes
    needed = kept + found.temp_size_in_bytes
    room = gpu.memory * float(os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION", _JAX_SHARE))
    note = (
        f"Memory: {needed / 1e9:.2f} GB on each device ({kept / 1e9:.2f} for weights, optimiser "
        f"and data, and {found.temp_size_in_bytes / 1e9:.2f} for the step), "
        f"where JAX takes {room / 1e9:.1f}."
    )
    if needed <= room:
        return f"{note} It fits.", True
    advice = "Use more devices, or lower train.batch_size, train.outlier_batch_size or the size."
    return f"{note} IT WILL NOT FIT. {advice}", False


def check(title: str, step: Step, state: State, data: Data, gpu: Gpu, dump: Path | None) -> bool:
    """Prints the step's figures, and returns whether it fits."""
    print(f"Compiling {title}.", file=sys.stderr)
    compiled = states.compile_step(step, state, data)
    program = compiled.as_text()
    if dump:
        dump.write_text(program)
    sets = [x for x in (data.images, data.outliers) if step.resident and x is not None]
    resident = {f"{'u8' if x.dtype == np.uint8 else 'f16'}{list(x.shape)}" for x in sets}
    resident = {shape.replace(" ", "") for shape in resident}
    launches = hlo.launches_of_a_step(program, step.loops, resident)
    note, fits = memory_note(compiled, gpu)
    table = launch_table(f"One step of {title}, on each device", launches)
    print(table._replace(notes=(*table.notes, note)).as_text(), end="\n\n")
    return fits


def preflight(options: argparse.Namespace, overrides: dict[str, str]) -> bool:
    if min(options.hosts, options.devices) < 1:
        raise UserError("--hosts and --devices must be at least 1.")
    config = resolve(base_config(options.config), overrides | {"data.download": False})
    settings, gpu = Settings.of(config), GPUS[options.device]
    if not isinstance(settings, TrainingSettings):
        raise UserError(f"{options.config} trains no network, so it has no step to compile.")
    if settings.parallel != "jit":
        raise UserError("pmap cannot compile for absent devices. Add --config.parallel=jit.")
    count = options.hosts * options.devices
    parallel.require_divisible_batches(settings, count)
    counts, outliers = sizes_of(settings)
    devices = absent_devices(gpu, options.hosts, options.devices)
    network = build_network(settings.model, settings.method, counts)
    route = feeds.route_for(settings, network, counts.sum() + outliers)
    phases = plan.plan(settings.method, settings.train, counts.sum(), bool(outliers))
    results = []
    for number, phase in enumerate(phases, start=1):
        step = build_step(settings, phase, counts, devices, route)
        stage = f", stage {number}" if len(phases) > 1 else ""
        title = f"{options.config}{stage} for {count} x {gpu.name}"
        state = states.state_shapes(step)
        data = states.data_shapes(step, state, counts.sum(), outliers, bool(settings.feed.balance))
        results.append(check(title, step, state, data, gpu, options.dump))
    return all(results)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.preflight", description=__doc__)
    add = parser.add_argument
    add("--config", default="cifar100lt", help="a config file, or a shipped config's name")
    add("--device", default="h100", type=str.lower, choices=GPUS)
    add("--hosts", default=1, type=int)
    add("--devices", default=1, type=int, help="on each host")
    add("--dump", type=Path, metavar="FILE", help="write the last compiled program here")
    try:
        others, overrides = flags.split_overrides(sys.argv[1:])
        return 0 if preflight(parser.parse_args(others), overrides) else 1
    except (UserError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    process.speak_only_for_ourselves()
    sys.exit(main())
