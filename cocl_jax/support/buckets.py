"""Cloud Storage buckets. Nothing here imports a cloud library until a path names a bucket."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import threading
import time
from base64 import b64decode
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from cocl_jax.errors import UserError, require_extra
from cocl_jax.support import cache

_HOUR = 3600
_BEAT_SECONDS = 3
_MISSED_BEATS = 6  # after which a lease's holder is taken for dead
CLIENTS = ("gcsfs", "google", "aiohttp")
ADVICE = (
    "Check the bucket's name, and that this machine's account may use it (elsewhere than on "
    "Google Cloud, run `gcloud auth application-default login`)."
)


def is_remote(path: str | os.PathLike[str]) -> bool:
    return re.match(r"\w+://", os.fspath(path)) is not None


def filesystem(path: str | os.PathLike[str]) -> Any:
    """The fsspec file system of a remote path. Call it before any library opens that path."""
    scheme, _, rest = os.fspath(path).partition("://")
    return _connect(scheme, rest.partition("/")[0])


@functools.cache
def _connect(scheme: str, bucket: str) -> Any:
    import fsspec

    if scheme not in ("gs", *fsspec.available_protocols()):
        raise UserError(f"Cannot open a path that starts with {scheme}://. A bucket's is gs://.")
    if scheme == "gs":
        for module in ("gcsfs", "google.cloud.storage"):
            require_extra(module, "gcs", "A gs:// path")
    # Other hosts and tensorstore write behind fsspec's back, so a remembered listing would lie.
    fsspec.config.conf.setdefault(scheme, {})["use_listings_cache"] = False
    try:
        connected = fsspec.filesystem(scheme)
        connected.ls(bucket)
    except Exception as error:  # each client raises its own kinds
        cause = "it does not exist" if isinstance(error, FileNotFoundError) else error
        raise UserError(f"Cannot open {scheme}://{bucket}: {cause}. {ADVICE}") from error
    return connected


def exists(path: str) -> bool:
    return filesystem(path).exists(path) if is_remote(path) else os.path.exists(path)


def is_folder(path: str) -> bool:
    return filesystem(path).isdir(path) if is_remote(path) else os.path.isdir(path)


def absolute(path: str) -> str:
    return path.rstrip("/") if is_remote(path) else os.path.abspath(os.path.expanduser(path))


class Entry(NamedTuple):
    size: int
    md5: bytes  # empty where the bucket does not say
    changed: str


def entries(folder: str) -> dict[str, Entry]:
    """Each file below a remote folder, by its address."""
    scheme, found = folder.partition("://")[0], filesystem(folder).find(folder, detail=True)
    listed = {}
    for name, x in found.items():
        changed = str([x.get(key) for key in ("mtime", "ETag", "created")])
        listed[f"{scheme}://{name}"] = Entry(x["size"], b64decode(x.get("md5Hash") or ""), changed)
    return listed


def _state_of(copy: Path) -> str:
    """Changes with any write to the copy."""
    files = sorted(x for x in (copy, *copy.rglob("*")) if x.is_file())
    return ascii([cache.version_of(x) for x in files])


def local_copy(url: str) -> Path:
    """A remote file or folder on this machine's disk, fetched again if either has changed."""
    remote, copies = filesystem(url), cache.cache_folder("buckets")
    files = {os.path.relpath(name, url.partition("://")[2]): name for name in remote.find(url)}
    versions = ascii([url, *((name, remote.ukey(name)) for name in files.values())])
    folder = copies / hashlib.sha256(versions.encode()).hexdigest()[:32]
    copy, record = folder / url.rstrip("/").rpartition("/")[2], folder / ".state"
    folder.mkdir(exist_ok=True)
    os.utime(folder)
    cache.prune(copies, cache.megabytes("COCL_BUCKET_CACHE_MEGABYTES", 51_200), _HOUR)
    with filelock.FileLock(folder / ".lock"):
        if not record.exists() or record.read_bytes() != _state_of(copy).encode():
            shutil.rmtree(copy, ignore_errors=True)
            for relative, name in files.items():
                if ".." not in Path(relative).parts and not name.endswith("/"):
                    (copy / relative).parent.mkdir(parents=True, exist_ok=True)
                    remote.get_file(name, str(copy / relative))
            record.write_text(_state_of(copy), "ascii")
    return copy


def on_disk(path: str | os.PathLike[str]) -> Path:
    return local_copy(os.fspath(path)) if is_remote(path) else Path(path)


@contextlib.contextmanager
def lease(folder: str) -> Iterator[None]:
    """Holds a remote folder, or raises `filelock.Timeout` if another run does.

    Nothing frees the hold of a run that was killed, so the holder keeps rewriting an object as a
    sign of life. The next holder's object has the next number, which only one run can create.
    """
    remote, leases, done = filesystem(folder), f"{folder}/.leases", threading.Event()

    def signs() -> dict[str, bytes]:
        return remote.cat(names, on_error="omit") if (names := remote.find(leases)) else {}

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with contextlib.suppress(Exception):  # the next one may get through
                remote.pipe_file(own, os.urandom(8))

    earlier = signs()
    for _ in range(_MISSED_BEATS if earlier else 0):
        time.sleep(_BEAT_SECONDS)
        if signs() != earlier:
            raise filelock.Timeout(leases)
    own = f"{leases}/{1 + max((int(os.path.basename(x)) for x in earlier), default=0)}"
    try:
        remote.pipe_file(own, os.urandom(8), mode="create")
    except FileExistsError as error:
        raise filelock.Timeout(leases) from error
    (beating := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        beating.join()
        for name in (*earlier, own):
            with contextlib.suppress(OSError):
                remote.rm_file(name)
