"""The training step on whatever devices JAX finds on this host."""

import timeit

import jax
import numpy as np

from benchmarks.ours import device_steps, setting
from cocl_jax.reports.tables import Table
from cocl_jax.support import hosts
from cocl_jax.training import loop, parallel

# The makers' dense bfloat16 TFLOP/s for one device, by a part of its name. The first match counts.
PEAK = {"H100 PCIe": 756, "H100": 989, "A100": 312, "TPU v4": 275, "TPU v5 lite": 197}
PEAK |= {"TPU v5": 459, "TPU v6": 918}


def flops(name: str, overrides: dict) -> float:
    """XLA's count for one step with the direct convolution, on one CPU device."""
    plain = overrides | {"model.cpu_convolution": False, "model.dtype": "float32"}
    step, state, data = setting(name, plain, parallel.spread("jit", jax.devices("cpu")[:1]))
    return jax.jit(step.one).lower(state, data).cost_analysis()["flops"]


def step_seconds(name: str, rounds: int) -> float:
    count = loop.steps_between_looks(jax.default_backend())
    seconds = timeit.repeat(device_steps(name, count), number=1, repeat=1 + rounds)[1:]
    return float(np.median(seconds)) / count


def measure(name: str, rounds: int, peak_tflops: float | None) -> Table:
    each, kind = step_seconds(name, rounds), jax.devices()[0].device_kind
    tflops = flops(name, {}) / each / 1e12 / jax.device_count()
    peak = peak_tflops or next((value for part, value in PEAK.items() if part in kind), None)
    rows = [
        ["milliseconds a step", f"{1000 * each:,.1f}"],
        ["images a second, outliers included", f"{384 / each:.0f}"],
        ["TFLOP/s on each device", f"{tflops:.3g}"],
        ["share of peak", f"{tflops / peak:.1%}" if peak else "give --peak_tflops"],
    ]
    return Table(f"{name} on {hosts.describe_devices()}, without decoding", ["", "Median"], rows)
