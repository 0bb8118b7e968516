"""This user's own folders: the cache, which may be deleted between commands, and the state."""

import contextlib
import errno
import os
import shutil
import time
from pathlib import Path

from cocl_jax.errors import UserError


def _folder(variable: str, usual: str, name: str) -> Path:
    """Raises `OSError` unless it can be made, and closed to other users."""
    root = Path(os.environ.get(variable) or os.path.expanduser(usual), "cocl-jax")
    root.mkdir(0o700, parents=True, exist_ok=True)
    status = root.stat()
    if hasattr(os, "getuid") and status.st_uid != os.getuid():  # they could plant code in it
        raise PermissionError(errno.EACCES, f"It belongs to another user; set {variable}", root)
    if status.st_mode & 0o077:
        root.chmod(0o700)
    (root / name).mkdir(exist_ok=True)
    return root / name


def cache_folder(name: str = "") -> Path:
    return _folder("XDG_CACHE_HOME", "~/.cache", name)


def state_folder(name: str) -> Path:
    return _folder("XDG_STATE_HOME", "~/.local/state", name)


def megabytes(variable: str, default: int) -> int:
    if not (text := os.environ.get(variable) or str(default)).isdecimal():
        raise UserError(f"{variable} cannot be {text!r}. Give a whole number.")
    return int(text)


def prune(folder: Path, most_megabytes: int, spared_seconds: float = 0) -> None:
    """Deletes the entries that were used longest ago, until the rest fit.

    Those used within `spared_seconds` stay, since another command may still be reading them.
    """
    entries = []
    for entry in folder.iterdir():
        with contextlib.suppress(OSError):  # another command may be pruning too
            files = [x.stat() for x in (entry, *entry.rglob("*")) if x.is_file()]
            used = max([entry.stat().st_mtime, *(x.st_atime for x in files)])
            entries.append((used, sum(x.st_size for x in files), entry))
    room = most_megabytes * 2**20
    for used, size, entry in sorted(entries, reverse=True):
        room -= size
        if room < 0 and used <= time.time() - spared_seconds:
            with contextlib.suppress(OSError):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
