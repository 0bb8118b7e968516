"""Orbax checkpoints. They hold plain arrays, so any number of devices or hosts can open them."""

import contextlib
import errno
import functools
import json
import logging
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import orbax.checkpoint as ocp
from etils import epath
from orbax.checkpoint import checkpoint_managers as policies

from cocl_jax.encoders import adapters
from cocl_jax.errors import UserError, log
from cocl_jax.runs.migrate import FORMAT
from cocl_jax.support import buckets, hosts

_KEPT = 2  # the older one stands in if the newest is damaged
_DISK_FULL = os.strerror(errno.ENOSPC)
# Tensorstore gives the system's and the network's errors only as text.
_PASSING = re.compile(
    "UNAVAILABLE|DEADLINE_EXCEEDED|PERMISSION_DENIED|UNAUTHENTICATED|RESOURCE_EXHAUSTED|"
    "Input/output error|Stale file handle|Too many open files"
)


# Orbax warns that it does as it was asked, which a notebook would show on every load.
logging.getLogger("absl").addFilter(lambda x: "read only" not in str(x.msg).replace("_", " "))


class _Manager(ocp.CheckpointManager):
    def reached_preemption(self, step: int) -> bool:
        """The training loop takes the signals, so JAX's service for them is off."""
        return False


def _manager(folder: epath.Path, read_only: bool, keep_every: int = 0) -> ocp.CheckpointManager:
    """It knows which saves are complete, on a disk and in a bucket. Every host must make one."""
    kept: list = [policies.LatestN(_KEPT), policies.EveryNSteps(keep_every or 2**31)]
    options = ocp.CheckpointManagerOptions(
        read_only=read_only,
        create=not read_only,
        cleanup_tmp_directories=not read_only,
        preservation_policy=None if read_only else policies.AnyPreservationPolicy(kept),
        enable_async_checkpointing=False,
        save_root_metadata=False,
        lightweight_initialize=True,  # or one damaged save would hide the others
    )
    return _Manager(folder, options=options)


def _unmarked(folder: epath.Path) -> Iterator[epath.Path]:
    """A save copied from a disk to a bucket lacks the marker by which orbax knows it there."""
    for record in folder.glob("*/_CHECKPOINT_METADATA") if buckets.is_remote(folder) else ():
        marker = record.parent / "commit_success.txt"
        if record.parent.name.isdecimal() and not marker.exists():
            with contextlib.suppress(ValueError):
                if json.loads(record.read_bytes()).get("commit_timestamp_nsecs"):
                    yield marker


def adopt(run: epath.Path) -> None:
    """Marks such saves, or training would delete them as unfinished."""
    for marker in _unmarked(run / "checkpoints") if hosts.is_first() else ():
        marker.write_text("Committed on a disk.")
    hosts.wait_for_all()


def _read(manager: ocp.CheckpointManager, step: int) -> tuple[int, dict[str, Any]]:
    items = ocp.args.Composite(state=ocp.args.StandardRestore(), meta=ocp.args.JsonRestore())
    restored = manager.restore(step, args=items)
    return restored["meta"]["format"], dict(restored["state"])


def _require_damage(manager: ocp.CheckpointManager, step: int, error: Exception) -> None:
    """Stops unless the fault is in the save itself, since a passing one must cost no checkpoint."""
    causes = [x for x in (error, error.__cause__, error.__context__) if x]
    of_the_system = (x for x in causes if isinstance(x, OSError | MemoryError))
    is_passing = any(not isinstance(x, FileNotFoundError) for x in of_the_system)
    is_passing |= any(_PASSING.search(str(x)) for x in causes)
    with contextlib.suppress(Exception):
        is_passing = is_passing or bool(_read(manager, step))
    if is_passing:
        cause = " ".join(str(causes[-1]).split(" [")[0].split())[-200:] or type(causes[-1]).__name__
        raise UserError(
            f"Cannot read {manager.directory / str(step)} just now: {cause}. Nothing was changed. "
            "Run this again."
        ) from error


def restore(run: epath.Path, only: int | None = None) -> tuple[int, dict[str, Any]] | None:
    """The step and arrays of the newest readable checkpoint, or None before the first save."""
    folder = run / "checkpoints"
    if any(_unmarked(folder)):  # a reader may have no right to mark them
        folder = epath.Path(buckets.local_copy(os.fspath(folder)))
    with _manager(folder, read_only=True) as manager:
        steps = sorted((x for x in manager.all_steps() if only in (x, None)), reverse=True)
        if any(theirs != steps for theirs in hosts.collect(steps)):
            raise UserError(f"The hosts see different saves in {folder}. Use a folder they share.")
        for step in steps:
            try:
                version, arrays = _read(manager, step)
            except Exception as error:  # orbax and tensorstore raise many kinds
                if not hosts.is_alone():  # orbax has left the others waiting at a barrier
                    raise UserError(
                        f"Cannot read {folder / str(step)}. Start all hosts again; if this "
                        "repeats, delete that save, and the one before it stands in."
                    ) from error
                _require_damage(manager, step, error)
                log.warning("The checkpoint of step %d is damaged, and is passed over.", step)
                log.debug("Cause: %r", error)
                continue
            if version > FORMAT:
                raise UserError(f"{folder} is in the newer format {version}. Upgrade cocl-jax.")
            return step, arrays
    if steps:
        raise UserError(f"No checkpoint in {folder} can be read. Restore it, or use a new workdir.")
    return None


def weights_in(arrays: dict[str, Any]) -> dict[str, Any]:
    """Of a checkpoint's arrays, those that an encoder needs."""
    weights = {name: arrays[name] for name in ("variables", "detector") if name in arrays}
    if "average" in arrays:
        weights["variables"] = arrays["variables"] | {"params": arrays["average"]}
    return adapters.folded(weights)


def _save(manager: ocp.CheckpointManager, step: int, state: dict[str, Any]) -> None:
    """Every host calls this with the same NumPy arrays; the first one writes them."""
    meta = ocp.args.JsonSave({"format": FORMAT, "step": step})
    items = ocp.args.Composite(state=ocp.args.StandardSave(state), meta=meta)
    try:
        manager.save(step, args=items, force=True)
    except (OSError, ValueError) as error:  # tensorstore reports a full disk as a ValueError
        cause = getattr(error, "strerror", None) or str(error).split(" [")[0][-160:]
        cause = _DISK_FULL if _DISK_FULL in str(error) else cause
        advice = buckets.ADVICE if buckets.is_remote(manager.directory) else "Free some space."
        raise UserError(
            f"Cannot save step {step} in {manager.directory}: {cause}. {advice} Earlier "
            "checkpoints are intact, and the same command continues from them."
        ) from error


@contextlib.contextmanager
def saving_after(run: epath.Path, step: int, keep_every: int) -> Iterator[Callable[..., None]]:
    """Clears the way for new saves: renames damaged ones, and lets orbax drop unfinished ones."""
    folder = run / "checkpoints"
    with _manager(folder, read_only=True) as manager:
        damaged = [later for later in manager.all_steps() if later > step]
    for later in damaged if hosts.is_first() else ():
        if (aside := folder / f"damaged-{later}").exists():
            aside.rmtree()
        (folder / str(later)).rename(aside)
    hosts.wait_for_all()
    with _manager(folder, read_only=False, keep_every=keep_every) as manager:
        yield functools.partial(_save, manager)
