"""Orbax checkpoints. They hold plain arrays, so any number of devices or hosts can open them."""

import errno
import logging
import os
from typing import Any

import jax
import orbax.checkpoint as ocp
from etils import epath
from jax.experimental import multihost_utils

from cocl_jax.errors import UserError
from cocl_jax.runs.folder import FORMAT

_log = logging.getLogger(__name__)
_KEPT = 2  # the older one stands in if the newest is damaged
_DISK_FULL = os.strerror(errno.ENOSPC)


def _steps(folder: epath.Path) -> list[int]:
    """Orbax gives a save its number only once it is complete."""
    names = [path.name for path in folder.iterdir()] if folder.exists() else []
    return sorted((int(name) for name in names if name.isdecimal()), reverse=True)


def _checkpointer() -> ocp.Checkpointer:
    return ocp.Checkpointer(ocp.CompositeCheckpointHandler())


def restore(run: epath.Path) -> tuple[int, dict[str, Any]] | None:
    """The step and arrays of the newest readable checkpoint, or None before the first save."""
    folder = run / "checkpoints"
    steps = _steps(folder)
    for step in steps:
        items = ocp.args.Composite(state=ocp.args.StandardRestore(), meta=ocp.args.JsonRestore())
        try:
            with _checkpointer() as checkpointer:
                restored = checkpointer.restore(folder / str(step), items)
            version, state = restored["meta"]["format"], dict(restored["state"])
        except Exception as error:  # orbax and tensorstore raise many kinds
            _log.warning("The checkpoint of step %d is damaged, and is passed over.", step)
            _log.debug("Cause: %r", error)
            continue
        if version > FORMAT:
            raise UserError(f"{folder} is in the newer format {version}. Upgrade cocl-jax.")
        return step, state
    if steps:
        raise UserError(f"No checkpoint in {folder} can be read. Restore it, or use a new workdir.")
    return None


def set_aside_after(run: epath.Path, step: int) -> None:
    """Clears the way for new saves: drops half-written ones, and renames damaged ones."""
    folder = run / "checkpoints"
    if jax.process_index() == 0 and folder.exists():
        for path in list(folder.iterdir()):
            if ".orbax-checkpoint-tmp" in path.name:
                path.rmtree()
            elif path.name.isdecimal() and int(path.name) > step:
                aside = folder / f"damaged-{path.name}"
                if aside.exists():
                    aside.rmtree()
                path.rename(aside)
    multihost_utils.sync_global_devices("set_aside")


def save(run: epath.Path, step: int, state: dict[str, Any]) -> None:
    """Every host calls this with the same NumPy arrays; the first one writes them."""
    folder = run / "checkpoints"
    items = ocp.args.Composite(
        state=ocp.args.StandardSave(state), meta=ocp.args.JsonSave({"format": FORMAT, "step": step})
    )
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder / str(step), items)
    except (OSError, ValueError) as error:  # tensorstore reports a full disk as a ValueError
        cause = getattr(error, "strerror", None) or str(error).split(" [")[0][-160:]
        cause = _DISK_FULL if _DISK_FULL in str(error) else cause
        raise UserError(
            f"Cannot save step {step} in {folder}: {cause}. Earlier checkpoints are intact: "
            "free some space and run the same command again."
        ) from error
    if jax.process_index() == 0:
        for old in _steps(folder)[_KEPT:]:
            # Renamed first, so that a kill in mid-deletion leaves nothing that looks complete.
            doomed = folder / f"{old}.orbax-checkpoint-tmp-old"
            (folder / str(old)).rename(doomed)
            doomed.rmtree()
