"""Compiles the kernels for this processor, once in a process, and calls them."""

import ctypes
import functools
import logging
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_log = logging.getLogger(__name__)

_SOURCE = Path(__file__).with_name("handlers.cc")
_FLAGS = ("-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-w")
_HANDLERS = (
    "winograd_forward",
    "winograd_backward",
    "direct_forward",
    "direct_matrix_gradient",
    "direct_input_gradient",
    "channel_sums",
)


def _compile() -> ctypes.CDLL:
    """It takes seconds, so nothing is kept that another processor could then load."""
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    with tempfile.TemporaryDirectory() as folder:
        file = os.path.join(folder, "kernels.so")
        files = f"-I{jax.ffi.include_dir()}", str(_SOURCE), "-o", file
        subprocess.run([*compiler, *_FLAGS, *files], check=True, capture_output=True)
        return ctypes.CDLL(file)


@functools.cache
def load() -> bool:
    """Registers the kernels with XLA, or else warns and returns False."""
    try:
        library = _compile()
    except (OSError, subprocess.CalledProcessError) as error:
        output = getattr(error, "stderr", b"").decode(errors="replace").splitlines()
        _log.warning(
            "model.cpu_kernels has no effect, since the kernels did not build: %s. "
            "Install g++, or name a C++17 compiler in the variable CXX.",
            next((line for line in output if "error" in line), error),
        )
        return False
    for name in _HANDLERS:
        handler = jax.ffi.pycapsule(getattr(library, name))
        jax.ffi.register_ffi_target(f"cocl_{name}", handler, platform="cpu")
    return True


def call(name: str, shapes: Sequence[Sequence[int]], *arrays: Array, **sizes: int) -> list[Array]:
    """The results of the handler `name`, which have these `shapes`."""
    results = [jax.ShapeDtypeStruct(tuple(shape), jnp.float32) for shape in shapes]
    handler = jax.ffi.ffi_call(f"cocl_{name}", results, vmap_method="sequential")
    return list(handler(*arrays, **{key: np.int64(size) for key, size in sizes.items()}))
