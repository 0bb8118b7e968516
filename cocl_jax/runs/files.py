"""Whole files, on a disk or in a bucket. A reader sees the old one or the new one, never a part."""

import contextlib
import glob
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import filelock
from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.support import buckets


class InUse(UserError):
    """Another run holds the folder."""


def absolute(path: str | os.PathLike[str]) -> epath.Path:
    if buckets.is_remote(path):
        buckets.filesystem(path)
        return epath.Path(path)
    return epath.Path(Path(path).expanduser().resolve())


def of_format(output: str | os.PathLike[str], *suffixes: str) -> epath.Path:
    """The absolute path of a file to write, whose suffix says its format."""
    if (path := absolute(output)).suffix.lower() not in suffixes:
        raise UserError(f"Cannot tell the format of {output}. End it in {' or '.join(suffixes)}.")
    return path


def write_whole(path: epath.Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def _is_running(process: int) -> bool:
    if os.name == "nt":  # where a signal would end it; but there an open file cannot be deleted
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    return True


def _clear_partials(folder: Path, name: str) -> None:
    """Those that a killed command left."""
    for partial in folder.glob(f".{glob.escape(name)}.*.partial"):
        with contextlib.suppress(OSError, ValueError, OverflowError):
            if not _is_running(int(partial.name.split(".")[-2])):
                partial.unlink()


@contextlib.contextmanager
def replacing(path: epath.Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only if the block ends without an error."""
    is_remote = buckets.is_remote(path)
    folder = Path(tempfile.gettempdir() if is_remote else path.parent)
    partial = folder / f".{path.name}.{os.getpid()}.partial"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _clear_partials(folder, path.name)
        with partial.open("wb") as file:
            if not is_remote and path.exists():  # a private file stays private
                shutil.copymode(path, partial)
            yield file
        if is_remote:  # an object appears only once its upload is complete
            buckets.filesystem(path).put_file(str(partial), os.fspath(path))
        else:
            partial.replace(path)
    except OSError as error:
        if error.filename not in (None, str(partial), str(folder)):  # the block's own reading
            raise
        advice = buckets.ADVICE if is_remote else "Free some space or choose another place."
        raise UserError(
            f"Cannot write {path}: {error.strerror or error}. {advice} What was there is unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def as_json(content: Any) -> bytes:
    # A folder's name need not be valid Unicode. Python's escape for such a byte is JSON's too.
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")


def local(path: epath.Path) -> str:
    return os.fspath(buckets.local_copy(str(path)) if buckets.is_remote(path) else path)


@contextlib.contextmanager
def _locked(folder: epath.Path, waits: bool) -> Iterator[None]:
    file, is_new = folder / ".lock", not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(file, blocking=waits):
        try:
            yield
        finally:
            if not (waits or (folder / "config.json").exists()):  # nothing came of it
                with contextlib.suppress(OSError):
                    file.unlink()
                    if is_new:
                        os.rmdir(folder)


@contextlib.contextmanager
def exclusive(folder: epath.Path, waits: bool = False) -> Iterator[None]:
    """Holds the folder against a second writer. Nobody `waits` for a folder in a bucket."""
    with contextlib.ExitStack() as stack:
        try:
            if not buckets.is_remote(folder):
                stack.enter_context(_locked(folder, waits))
            elif not waits:
                stack.enter_context(buckets.lease(os.fspath(folder)))
        except filelock.Timeout as error:
            raise InUse(
                f"Another run is still using {folder}. Wait for it, or choose another --workdir. "
                "If these are tasks of one srun that should train together, add --distributed."
            ) from error
        yield
