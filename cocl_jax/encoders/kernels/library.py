"""Builds the kernels once for each source, compiler and processor, and calls them."""

import ctypes
import functools
import hashlib
import logging
import os
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import filelock
import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax.support import cache

_log = logging.getLogger(__name__)

_loading = threading.Lock()
_MEGABYTES = 64  # of built libraries
_FOLDER = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-w")
_CONVOLUTION = "convolution_forward", "convolution_kernel_gradient"
_BATCH_NORM = "batch_norm_forward", "batch_norm_backward"
_HANDLERS = {"convolution": _CONVOLUTION + _BATCH_NORM, "transformer": ("transformer_block",)}


def _open(name: str, folder: Path) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *_FLAGS]
    run = functools.partial(subprocess.run, check=True, capture_output=True, input=b"")
    # The compiler's own macros name its version and every instruction set that it will use.
    macros = sorted(run([*command, "-dM", "-E", "-x", "c++", "-"]).stdout.splitlines())
    sources = [x.read_bytes() for x in (_FOLDER / f"{name}.cc", *sorted(_FOLDER.glob("*.h")))]
    key = hashlib.sha256(repr((command, macros, sources, jax.__version__)).encode())
    file = folder / f"{name}-{key.hexdigest()[:24]}.so"
    checksum = file.with_suffix(".sha256")  # loading a library that is cut off ends the process

    def digest() -> bytes:
        return hashlib.sha256(file.read_bytes()).digest()

    with filelock.FileLock(folder / ".lock"):
        if not (file.exists() and checksum.exists() and checksum.read_bytes() == digest()):
            _log.info("Building the %s kernels for this processor.", name)
            cache.prune(folder, _MEGABYTES)
            source = f"-I{jax.ffi.include_dir()}", str(_FOLDER / f"{name}.cc")
            run([*command, *source, "-o", f"{file}.part"])
            os.replace(f"{file}.part", file)
            checksum.write_bytes(digest())
        return ctypes.CDLL(str(file))


@functools.cache
def _library(name: str) -> ctypes.CDLL:
    try:
        return _open(name, cache.cache_folder("kernels"))
    except OSError:  # the cache is read-only, or another user's
        with tempfile.TemporaryDirectory() as folder:
            return _open(name, Path(folder))


def load(name: str = "convolution") -> bool:
    """Registers the kernels of `name`.cc with XLA, or else warns and returns False."""
    with _loading:
        return _load(name)


@functools.cache
def _load(name: str) -> bool:
    try:
        library = _library(name)
    except (OSError, subprocess.CalledProcessError) as error:
        output = getattr(error, "stderr", b"").decode(errors="replace").splitlines()
        cause = next((line for line in output if "error" in line), error)
        remedy = "Install g++, or name a C++17 compiler in the variable CXX."
        message = "This will be slower, since the %s kernels did not build: %s. %s"
        _log.warning(message, name, cause, remedy)
        return False
    for each in _HANDLERS[name]:
        handler = jax.ffi.pycapsule(getattr(library, each))
        jax.ffi.register_ffi_target(f"cocl_{each}", handler, platform="cpu")
    return True


def has_bfloat16() -> bool:
    """Whether both the processor and the compiler have it, once `load` has succeeded."""
    return hasattr(_library("convolution"), "has_bfloat16")


def call(
    name: str,
    results: Sequence[jax.ShapeDtypeStruct],
    *arrays: Array | None,
    overwrites: dict[int, int] | None = None,
    **attributes: Any,
) -> list[Array]:
    """Runs a handler. `overwrites` names the result that may take each of some arrays' memory."""
    options: Any = {"vmap_method": "sequential", "input_output_aliases": overwrites}
    operands = (jnp.zeros(0, jnp.float32) if x is None else x for x in arrays)
    return list(jax.ffi.ffi_call(f"cocl_{name}", results, **options)(*operands, **attributes))
