"""Writes whole files, on a disk or in a bucket. A reader sees the old one or the new, never a part.

We replace only what we wrote, and nobody has changed since.
"""

import contextlib
import dataclasses
import glob
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar

import filelock
import psutil
from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.support import buckets, cache
from cocl_jax.support.cache import digest_of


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


def _clear_partials(folder: Path, name: str) -> None:
    """Those that a killed command left."""
    for partial in folder.glob(f".{glob.escape(name)}.*.partial"):
        with contextlib.suppress(OSError, ValueError, OverflowError):
            if not psutil.pid_exists(int(partial.name.split(".")[-2])):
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
        cause = f"Cannot write {path}: {error.strerror or error}."
        raise UserError(f"{cause} {advice} What was there is unchanged.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def as_json(content: Any) -> bytes:
    # A folder's name need not be valid Unicode. Python's escape for such a byte is JSON's too.
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    return text.encode(errors="backslashreplace")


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


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Files of one folder, and a record of the SHA-256 that each had when we wrote it."""

    folder: epath.Path
    record: epath.Path | None
    overwrite: bool

    RECORD: ClassVar[str] = ".written.json"  # in a run's folder

    @classmethod
    def at(cls, file: epath.Path, overwrite: bool, inputs: Sequence[str] = ()) -> "Outputs":
        """For a file that the user names, which is checked at once. The record is this user's."""
        is_read = file in [absolute(x) for x in inputs if not buckets.is_remote(x)]
        if is_read and not overwrite:
            raise UserError(f"{file} is both read and written. Give --output another name.")
        key, record = hashlib.sha256(os.fsencode(file.with_suffix(""))).hexdigest(), None
        with contextlib.suppress(OSError):
            record = epath.Path(cache.state_folder("written"), key)
        of_a_run = cls(file.parent, file.parent / cls.RECORD, overwrite)
        is_model = file.suffix in (".npz", ".safetensors")
        is_result = file.name in of_a_run._recorded() and not is_model
        outputs = of_a_run if is_result else cls(file.parent, record, overwrite)
        outputs.require(file.name)
        return outputs

    def _recorded(self) -> dict[str, list[str]]:
        with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):
            loaded = json.loads(self.record.read_bytes()) if self.record else {}
            return {name: [*digests] for name, digests in loaded.items()}
        return {}

    def require(self, *names: str) -> None:
        """Refuses unless each of these files may be written."""
        recorded = self._recorded()
        for name in names:
            if not (file := self.folder / name).exists():
                continue
            if not (buckets.is_remote(file) or os.path.isfile(file)) or file.is_dir():
                raise UserError(f"{file} is a folder or a device. Give the name of a file.")
            if self.overwrite or not file.stat().length:
                continue
            if digest_of(file) not in recorded.get(name, ()):
                cause = "has changed since cocl wrote it" if name in recorded else "already exists"
                raise UserError(
                    f"{file} {cause}. Move it away, or replace it by adding --overwrite (in "
                    "Python, overwrite=True)."
                )

    def _remember(self, digests: Mapping[str, str]) -> None:
        """Before the files appear, and beside their old digests, so that a kill blocks nothing."""
        self.require(*digests)
        recorded = self._recorded()
        for name, digest in digests.items():
            old = [digest_of(x)] if name in recorded and (x := self.folder / name).exists() else []
            recorded[name] = [x for x in old if x in recorded[name]] + [digest]
        if self.record:
            write_whole(self.record, as_json(recorded))

    def write(self, contents: Mapping[str, bytes]) -> None:
        """No file is replaced until all of them are on the disk."""
        with contextlib.ExitStack() as stack:
            for name, content in contents.items():
                file = stack.enter_context(replacing(self.folder / name))
                file.write(content)
                file.flush()
            self._remember({name: hashlib.sha256(x).hexdigest() for name, x in contents.items()})

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with replacing(self.folder / name) as file:
            yield file
            file.close()
            self._remember({name: digest_of(epath.Path(file.name))})
