"""The `cocl` command."""

import errno
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from cocl_jax.cli import cluster, flags, process
from cocl_jax.errors import UserError
from cocl_jax.support import buckets


def _run(arguments: Sequence[str], script: Callable[[Any], Any] | None) -> None:
    parsed = flags.parse(arguments)
    parsed.script = script
    process.configure(parsed.command)
    cluster.join(parsed)
    # Only now, since JAX reads its settings as it is imported.
    light = {"check": "checking", "train": "training"}
    light |= dict.fromkeys(("predict", "export", "add", "adapt", "serve"), "serving")
    light |= dict.fromkeys(("explain", "threshold", "compare"), "deciding")
    with process.importing():
        module = importlib.import_module(f"cocl_jax.cli.{light.get(parsed.command, 'commands')}")
    vars(module)[parsed.command](parsed)


def _explain(error: Exception) -> str | None:
    """What to tell the user, unless the error is a fault of ours."""
    if isinstance(error, UserError):
        return str(error)
    if isinstance(error, OSError) and error.errno == errno.ENOSPC and not error.filename:
        return "No space is left on a disk. If it is that of the temporary folder, set TMPDIR."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename or 'a file'}. Mend that, and run this again."
    if isinstance(error, UnicodeEncodeError) and sys.getfilesystemencoding() != "utf-8":
        return f"This locale cannot spell {error.object!a}. Set the variable PYTHONUTF8=1."
    if type(error).__module__.partition(".")[0] in buckets.CLIENTS:
        return f"The bucket did not answer as it should: {error}. {buckets.ADVICE}"
    if isinstance(error, RuntimeError) and "Unable to initialize backend" in str(error):
        return " ".join(str(error).split())  # JAX names the cause and the remedy
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return (
            "Out of memory. Lower train.batch_size, data.image_size or data.device_megabytes. If "
            "the run has saved a checkpoint, give a new --workdir as well."
        )
    if cluster.has_joined() and any(word in str(error) for word in ("Gloo", "NCCL", "UNAVAILABLE")):
        return "Lost contact with another host. Start the same command again on every host."
    return None


def main(arguments: Sequence[str] | None = None, script: Callable[[Any], Any] | None = None) -> int:
    """Runs a `cocl` command, and returns its exit status.

    Args:
        arguments: such as `["train", "--config=demo"]`. By default, those of this process.
        script: for `train` and `evaluate`, a function in place of the one in that `.py` file.
    """
    try:
        _run(sys.argv[1:] if arguments is None else arguments, script)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return cluster.leave(130)
    except BrokenPipeError:  # as with `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        message = _explain(error)
        if message is None or process.is_debugging():
            raise
        print(f"error: {message}", file=sys.stderr)
        return cluster.leave(1)
    return 0
