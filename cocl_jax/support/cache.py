"""Small values in this user's cache, which any number of processes may share."""

import contextlib
import hashlib
import logging
import os
import sqlite3
from collections.abc import Callable, Sequence

from cocl_jax.support import private

_log = logging.getLogger(__name__)
_CHECKSUM_BYTES = 8


def version_of(path: str | os.PathLike[str]) -> tuple[object, ...]:
    """Changes whenever a local file does, even if its size and modification time do not."""
    status = os.stat(path)
    return os.path.abspath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns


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
            path = private.cache_folder() / self._name
            if writes or path.exists():
                with contextlib.closing(sqlite3.connect(path, timeout=60)) as db, db:
                    work(db)
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "sqlite_errorname", "")
            if cause.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
                with contextlib.suppress(OSError):
                    path.unlink()
            elif writes:  # a look-up may come before the table does
                _log.warning("Going on without the cache %s (%s).", self._name, error)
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
            used = "SELECT page_size * (page_count - freelist_count) FROM " + ", ".join(
                f"pragma_{name}" for name in ("page_size", "page_count", "freelist_count")
            )
            oldest = "DELETE FROM entries WHERE rowid < (SELECT min(rowid) FROM entries) + 64"
            while db.execute(used).fetchone()[0] > self._room and db.execute(oldest).rowcount:
                pass

        self._transaction(write, writes=True)
