"""Builds the kernels once for each source, compiler and processor, and calls them with gradients.

Images are NHWC, in float32 or bfloat16, with a multiple of `LANES` channels; a convolution's input
may have three instead. Weights are float32.
"""

import ctypes
import functools
import hashlib
import math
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
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from cocl_jax.encoders.operations import EPSILON
from cocl_jax.errors import log
from cocl_jax.support import cache

_loading = threading.Lock()
_MEGABYTES = 64  # of built libraries
_FOLDER = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-w")
_CONVOLUTION = "convolution_forward", "convolution_kernel_gradient"
_BATCH_NORM = "batch_norm_forward", "batch_norm_backward"
_HANDLERS = {"convolution": _CONVOLUTION + _BATCH_NORM, "transformer": ("transformer_block",)}
LANES = 16  # of the widest vector
Pair = tuple[Array, Array]


def _open(name: str, folder: Path) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *_FLAGS]
    run = functools.partial(subprocess.run, check=True, capture_output=True, input=b"")
    # The compiler's own macros name its version and every instruction set that it will use.
    macros = sorted(run([*command, "-dM", "-E", "-x", "c++", "-"]).stdout.splitlines())
    sources = [x.read_bytes() for x in (_FOLDER / f"{name}.cc", *sorted(_FOLDER.glob("*.h")))]
    key = hashlib.sha256(repr((command, macros, sources, jax.__version__)).encode())
    file = folder / f"{name}-{key.hexdigest()[:24]}.so"
    checksum = file.with_suffix(".sha256")  # loading a library that is cut off ends the process

    with filelock.FileLock(folder / ".lock"):
        is_built = file.exists() and checksum.exists()
        if not (is_built and checksum.read_bytes().hex() == cache.digest_of(file)):
            log.info("Building the %s kernels for this processor.", name)
            cache.prune(folder, _MEGABYTES)
            source = f"-I{jax.ffi.include_dir()}", str(_FOLDER / f"{name}.cc")
            run([*command, *source, "-o", f"{file}.part"])
            os.replace(f"{file}.part", file)
            checksum.write_bytes(bytes.fromhex(cache.digest_of(file)))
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
        log.warning(message, name, cause, remedy)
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


def padded(x: Array, axis: int = -1) -> Array:
    """With zeros, to a multiple of `LANES` along `axis`."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, -x.shape[axis] % LANES)
    return jnp.pad(x, widths)


def _like(x: Array) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(x.shape, x.dtype)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def convolve(
    x: Array, kernel: Array, shift: Array | None, addend: Array | None, stride: int, relu: bool
) -> Pair:
    """The convolution with an HWIO kernel, plus `shift` and `addend`, then any ReLU; and `x`.

    If `x` has another use, give it this result: the kernel then adds up the two gradients.
    """
    shape = len(x), *(math.ceil(side / stride) for side in x.shape[1:3]), kernel.shape[-1]
    options: dict[str, Any] = {"stride": np.int64(stride), "transposed": False, "relu": relu}
    results = [ShapeDtypeStruct(shape, x.dtype)]
    return call("convolution_forward", results, x, kernel, shift, addend, **options)[0], x


def _convolve_forward(*arguments: Any) -> tuple[Pair, tuple]:
    *primals, stride, relu = arguments
    x, kernel, shift, addend = custom_vjp_primal_tree_values(primals)
    y, _ = convolve(x, kernel, shift, addend, stride, relu)
    return (y, x), (x, kernel, shift, None if addend is None else (), y if relu else None)


def _convolve_backward(stride: int, relu: bool, kept: tuple, gradients: tuple) -> tuple:
    x, kernel, shift, addend, y = kept
    dy, dx = gradients
    dy = jnp.where(y > 0, dy, 0) if relu else dy
    step = np.int64(stride)
    (dkernel,) = call("convolution_kernel_gradient", [_like(kernel)], x, dy, stride=step)
    dx = None if isinstance(dx, SymbolicZero) else padded(dx)
    options: Any = {"stride": step, "transposed": True, "relu": False}
    options["overwrites"] = {} if dx is None else {3: 0}
    turned = padded(kernel.swapaxes(2, 3))
    (dx,) = call("convolution_forward", [_like(padded(x))], dy, turned, None, dx, **options)
    dshift = None if shift is None else dy.sum(axis=(0, 1, 2), dtype=jnp.float32)
    return dx[..., : x.shape[-1]], dkernel, dshift, None if addend is None else dy


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def batch_norm(x: Array, scale: Array, bias: Array, addend: Array | None, relu: bool) -> Pair:
    """BatchNorm plus `addend`, then any ReLU; and the mean and variance, which have no gradient."""
    results = [_like(x), ShapeDtypeStruct((2, len(scale)), jnp.float32)]
    options: dict[str, Any] = {"epsilon": np.float32(EPSILON), "relu": relu}
    y, moments = call("batch_norm_forward", results, x, scale, bias, addend, **options)
    return y, moments


def _batch_norm_forward(
    x: Array, scale: Array, bias: Array, addend: Array | None, relu: bool
) -> tuple[Pair, tuple]:
    y, moments = batch_norm(x, scale, bias, addend, relu)
    return (y, moments), (x, scale, moments, y if relu else None, None if addend is None else ())


def _batch_norm_backward(relu: bool, kept: tuple, gradients: Pair) -> tuple:
    x, scale, moments, y, addend = kept
    has_addend = addend is not None
    dx, daddend, (dscale, dbias) = call(
        "batch_norm_backward",
        [_like(x), _like(x if has_addend else x[:0]), _like(moments)],
        *(x, scale, moments, y, gradients[0]),
        overwrites={4: int(has_addend)},
        epsilon=np.float32(EPSILON),
    )
    return dx, dscale, dbias, daddend if has_addend else None


convolve.defvjp(_convolve_forward, _convolve_backward, symbolic_zeros=True)
batch_norm.defvjp(_batch_norm_forward, _batch_norm_backward)


def _in_lanes(x: Array, kernel: Array, shortcut: Array | None) -> tuple[Array, Array, Any]:
    if x.shape[-1] != 3:
        x, kernel = padded(x), padded(kernel, 2)
    return x, padded(kernel), None if shortcut is None else padded(shortcut)


def predict(
    x: Array, kernel: Array, shift: Array, shortcut: Array | None, stride: int, relu: bool
) -> Array:
    """A whole layer of any width, whose BatchNorm is in `kernel` and `shift`."""
    x, kernel, shortcut = _in_lanes(x, kernel, shortcut)
    return convolve(x, kernel, padded(shift), shortcut, stride, relu)[0][..., : len(shift)]


def train(
    x: Array, kernel: Array, scale: Array, bias: Array, shortcut: Any, stride: int, relu: bool
) -> tuple[Array, Array, Array]:
    """A whole layer of any width: its output, `x` as from `convolve`, and BatchNorm's moments."""
    *_, channels, features = kernel.shape
    x, kernel, shortcut = _in_lanes(x, kernel, shortcut)
    y, x = convolve(x, kernel, None, None, stride, False)
    y, moments = batch_norm(y, padded(scale), padded(bias), shortcut, relu)
    return y[..., :features], x[..., :channels], moments[:, :features]
