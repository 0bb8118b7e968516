"""What differs between platforms when the network is compiled."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

_Result = TypeVar("_Result")


@contextlib.contextmanager
def _with_setting(setting: Callable[[Any], Any], value: Any) -> Iterator[None]:
    with setting(value):
        yield


# Two decorators. Without the first, a TPU rounds float32 products to bfloat16, and a GPU to TF32.
full_precision = _with_setting(jax.default_matmul_precision, "highest")
in_32_bits = _with_setting(jax.enable_x64, False)  # 64 would change the draws and promote the sums


def fields_of(instance: Any) -> dict[str, Any]:
    """A dataclass's state without what it has compiled, so that it can go to another process."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def in_background(function: Callable[..., _Result], *arguments: Any) -> futures.Future[_Result]:
    """For compiling, which leaves Python's lock to the work that goes on meanwhile."""
    thread = futures.ThreadPoolExecutor(1)
    future = thread.submit(in_32_bits(function), *arguments)
    thread.shutdown(wait=False)
    return future


def arrived(arrays: _Result) -> _Result:
    """On a CPU, a program whose input is still on its way would run in another thread.

    There its buffer is not one that the allocator keeps, and costs a fault for each page.
    """
    return jax.block_until_ready(arrays) if jax.default_backend() == "cpu" else arrays


def has_fused_attention(platform: str) -> bool:
    """It is cuDNN's, for NVIDIA's GPUs from Ampere on. AMD's have a name here, not a number."""
    capability = getattr(jax.local_devices()[0], "compute_capability", "").partition(".")[0]
    return platform == "gpu" and capability.isdecimal() and int(capability) >= 8


def dtype_for(setting: str, platform: str) -> Any:
    """For convolutions. On a CPU bfloat16 is no faster for those, and JAX 0.12 gets it wrong."""
    return jnp.dtype("float32" if platform == "cpu" or setting == "float32" else "bfloat16")


@functools.cache
def cpu_has_bfloat16() -> bool:
    about = Path("/proc/cpuinfo")
    return about.exists() and "avx512_bf16" in about.read_text()


def product_dtype(setting: str, platform: str) -> Any:
    """For the factors of plain matrix products, which some CPUs multiply faster in bfloat16."""
    is_fast = platform != "cpu" or cpu_has_bfloat16()
    return jnp.dtype("bfloat16" if is_fast and setting != "float32" else "float32")


def compiler_options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    return {
        "xla_cpu_prefer_vector_width": 512,
        # The default schedule holds twice the memory, to overlap work that two cores cannot.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    }


@functools.cache
def same_on_any_cores() -> dict[str, Any]:
    """Turns off YNNPACK, which splits sums by the number of threads. XLA's convolution needs it."""
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a later XLA may drop an experimental option
        return {}
    return options
