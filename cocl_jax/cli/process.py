"""Settings of the whole process. Commands make them; `import cocl_jax` never does."""

import contextlib
import gc
import glob
import importlib.util
import io
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from cocl_jax.errors import log
from cocl_jax.support import allocator, cache

_COMPILED_MEGABYTES = 1024
_DAMAGED = "Error reading persistent compilation cache entry"


def expects_cpu(environment: Mapping[str, str]) -> bool:
    """Known without starting JAX, since the allocator must be set before any thread is."""
    if platforms := environment.get("JAX_PLATFORMS"):
        return platforms.startswith("cpu")
    return not any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """The collector would spend seconds searching the libraries for garbage, now and at exit."""
    before = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before:
            gc.freeze()
        gc.enable()


def compute_in_this_thread() -> None:
    """It acts only on a CPU, and only before JAX's first computation.

    Otherwise a step's results can arrive before its buffer is free, and the next takes a second.
    """
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", False)


def cache_compilations() -> None:
    """Must run before JAX is imported. JAX's own environment variables take precedence."""
    try:
        cache.prune(folder := cache.cache_folder("compiled"), _COMPILED_MEGABYTES)
    except OSError:
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

    def show(message: Warning | str, *_: Any) -> None:
        """JAX notices a damaged program and compiles again, but would never replace it."""
        if damaged := re.match(rf"{_DAMAGED} for '(.+?)'", str(message)):
            for file in folder.glob(f"{glob.escape(damaged[1])}*"):
                file.unlink(missing_ok=True)
        else:
            log.warning("%s", message)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.filterwarnings("always", _DAMAGED)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


class _Backends(logging.Handler):
    """Passes on what JAX says as it starts its devices: above all, that it fell back to the CPU."""

    def __init__(self) -> None:
        super().__init__()
        self._failures: list[str] = []  # JAX logs these quietly, for they are normal on a laptop

    def emit(self, record: logging.LogRecord) -> None:
        message = " ".join(record.getMessage().split())
        if record.levelno < logging.WARNING:
            if message.startswith("Unable to initialize"):
                self._failures.append(message)
            return
        causes = [str(record.exc_info[1])] if record.exc_info else []
        causes += [x for x in self._failures if "tpu" in x.lower() and "TPU" in message]
        if "alling back to cpu" in message or "CUDA backend failed" in message:
            message = (
                "THIS RUNS ON THE CPU, not on the accelerator. Install the `cuda` or `tpu` extra "
                f"and check the driver, or set JAX_PLATFORMS=cpu if you mean it. Cause: {message}"
            )
        # Not through our log, which all hosts but the first keep silent.
        print("warning:", message, *causes, file=sys.stderr)


def speak_only_for_ourselves() -> None:
    """Our log goes to standard error. The libraries' does only when COCL_DEBUG is set."""
    log.handlers, log.propagate = [_Messages()], False
    log.setLevel(logging.DEBUG if is_debugging() else logging.INFO)
    if not is_debugging():
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        logging.getLogger().addHandler(logging.NullHandler())
        for library in ("absl", "huggingface_hub"):  # these bring their own handlers
            logging.getLogger(library).setLevel(logging.CRITICAL)
        os.environ.setdefault("HF_HUB_VERBOSITY", "critical")
        # We report a damaged or oversized image ourselves, and it is a browser that draws the text.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from font")


def is_debugging() -> bool:
    return bool(os.environ.get("COCL_DEBUG"))


def configure(command: str = "") -> None:
    trains = command in ("train", "sweep")
    if not trains:  # or JAX takes three quarters of a GPU's memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    os.environ["JAX_ENABLE_X64"] = "0"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class's name may not fit the terminal's code
        sys.stdout.reconfigure(errors="backslashreplace")
    speak_only_for_ourselves()
    if command != "export":  # whose program holds all the weights
        cache_compilations()
    logging.getLogger("jax._src.xla_bridge").handlers = [_Backends()]
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.INFO)
    if expects_cpu(os.environ):
        allocator.keep_freed_memory(in_every_thread=not trains)  # those `compute_in_this_thread`


@contextlib.contextmanager
def stop_on_signal() -> Iterator[threading.Event]:
    """SIGTERM or Ctrl-C sets the event, so that training can save. A second Ctrl-C is final."""
    stop = threading.Event()

    def request(number: int, _: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    previous = {x: signal.signal(x, request) for x in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
