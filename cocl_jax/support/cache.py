"""This user's own folders: the state, and the cache, which any number of processes may share."""

import contextlib
import errno
import hashlib
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cocl_jax.errors import UserError, log

_CHECKSUM_BYTES = 8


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


def version_of(path: str | os.PathLike[str]) -> tuple[object, ...]:
    """Changes whenever a local file does, even if its size and modification time do not."""
    status = os.stat(path)
    return os.path.abspath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest_of(file: Any, algorithm: str = "sha256") -> str:
    """Of the content of a path, on a disk or in a bucket."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, algorithm).hexdigest()


def _checksum(key: bytes, value: bytes) -> bytes:
    return hashlib.blake2b(key + value, digest_size=_CHECKSUM_BYTES).digest()


class Store:
    """Bytes by key. Past its size the oldest go, and what is damaged is made again."""

    def __init__(self, name: str, megabytes: int) -> None:
        self._name, self._room = f"{name}.sqlite", megabytes * 2**20

    def _transaction(self, work: Callable[[sqlite3.Connection], None], writes: bool) -> None:
        if not self._room:
            return
        try:
            path = cache_folder() / self._name
            if writes or path.exists():
                with contextlib.closing(sqlite3.connect(path, timeout=60)) as db, db:
                    work(db)
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "sqlite_errorname", "")
            if cause.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                with contextlib.suppress(OSError):
                    path.unlink()
            elif writes:  # a look-up may come before the table does
                log.warning("Going on without the cache %s (%s).", self._name, error)
                self._room = 0

    def get(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        found: dict[bytes, bytes] = {}

        def read(db: sqlite3.Connection) -> None:
            query = "SELECT CAST(value AS BLOB) FROM entries WHERE key = ? AND value NOT NULL"
            for key in keys:
                for (row,) in db.execute(query, [key]):
                    if row[:_CHECKSUM_BYTES] == _checksum(key, value := row[_CHECKSUM_BYTES:]):
                        found[key] = value

        self._transaction(read, writes=False)
        return found

    def put(self, values: dict[bytes, bytes]) -> None:
        def write(db: sqlite3.Connection) -> None:
            db.executescript(
                "PRAGMA auto_vacuum = FULL; PRAGMA synchronous = OFF;"
                "CREATE TABLE IF NOT EXISTS entries (key BLOB UNIQUE, value BLOB)"
            )
            rows = ((key, _checksum(key, value) + value) for key, value in values.items())
            db.executemany("INSERT OR REPLACE INTO entries VALUES (?, ?)", rows)
            pragmas = "pragma_page_size, pragma_page_count, pragma_freelist_count"
            used = f"SELECT page_size * (page_count - freelist_count) FROM {pragmas}"
            oldest = "DELETE FROM entries WHERE rowid < (SELECT min(rowid) FROM entries) + 64"
            while db.execute(used).fetchone()[0] > self._room and db.execute(oldest).rowcount:
                pass

        self._transaction(write, writes=True)
