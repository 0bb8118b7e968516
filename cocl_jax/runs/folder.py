"""The files of a run folder, which may lie on a disk or in a bucket."""

import contextlib
import dataclasses
import glob
import importlib.metadata
import io
import json
import logging
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import filelock
import numpy as np
from etils import epath
from ml_collections import ConfigDict

from cocl_jax import __version__
from cocl_jax.data import contents
from cocl_jax.errors import UserError, some
from cocl_jax.runs import config as configs
from cocl_jax.runs import trust
from cocl_jax.runs.defaults import DEFAULTS, FREE_ON_RESUME, former
from cocl_jax.runs.settings import Settings
from cocl_jax.support import buckets

FORMAT = 1
_LOCK = ".lock"

_log = logging.getLogger(__name__)


def absolute(path: str | os.PathLike[str]) -> epath.Path:
    if buckets.is_remote(path):
        buckets.filesystem(path)
        return epath.Path(path)
    return epath.Path(Path(path).expanduser().resolve())


def write_whole(path: epath.Path, content: bytes) -> None:
    """Readers see the old file or the new one, never a part."""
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


def write_json(path: epath.Path, content: Any) -> None:
    # A folder's name need not be valid Unicode. Python's escape for such a byte is JSON's too.
    text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
    write_whole(path, text.encode(errors="backslashreplace"))


def require_replaceable(path: epath.Path, mark: bytes) -> None:
    """An output may replace only an earlier one, known by `mark` in its first two lines."""
    if path.is_dir():
        raise UserError(f"{path} is a folder. Give --output a file name.")
    if path.exists():
        with path.open("rb") as file:
            start: Any = file.readline(2**16) + file.readline(2**16)
        if start and mark not in start:
            raise UserError(f"{path} holds something else. Delete it, or choose another name.")


def write_arrays(path: epath.Path, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    write_whole(path, buffer.getvalue())


def read_arrays(path: epath.Path) -> dict[str, np.ndarray]:
    """Nothing, if the file is absent or damaged: an evaluation makes its content again."""
    try:
        return dict(np.load(io.BytesIO(path.read_bytes()), allow_pickle=False))
    except FileNotFoundError:
        return {}
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        _log.warning("%s is damaged, and is passed over.", path)
        return {}


class Origin(NamedTuple):
    """The shipped config that a command named, if any, and the keys that it set on top."""

    shipped: str = ""
    keys: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Run:
    """A run folder and what its `config.json` says."""

    path: epath.Path
    config: ConfigDict
    class_names: tuple[str, ...]
    class_counts: np.ndarray
    fingerprints: dict[str, str]
    notes: tuple[str, ...] = ()  # about the training data, for the report
    origin: Origin = dataclasses.field(default_factory=Origin)

    @classmethod
    def open(cls, workdir: str | os.PathLike[str], method_file: trust.Named = None) -> "Run":
        path = absolute(workdir)
        file = path / "config.json"
        if not file.exists():
            raise UserError(
                f"{workdir} is not a run folder: it has no config.json. Check the path."
            )
        try:
            record = json.loads(file.read_bytes())
            if record["format"] > FORMAT:
                raise UserError(
                    f"{workdir} is in format {record['format']}, and this version of cocl-jax "
                    f"reads up to format {FORMAT}. Upgrade cocl-jax."
                )
            values = trust.permitted(_with_later_keys(record["config"]), method_file)
            config = configs.resolve(values, {})
            names, counts = tuple(record["class_names"]), np.array(record["class_counts"])
            if len(names) != len(counts):
                raise TypeError("the classes' names and counts differ in number")
            return cls(
                path,
                config,
                names,
                counts,
                record["fingerprints"],
                tuple(record["notes"]),
                Origin(**record.get("origin") or {}),
            )
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise UserError(
                f"{file} is damaged or not a run's ({cause}). Restore it or use another workdir."
            ) from error

    @property
    def settings(self) -> Settings:
        return Settings.of(self.config)

    def write(self) -> None:
        libraries = ("jax", "flax", "optax", "orbax-checkpoint")
        versions = {name: importlib.metadata.version(name) for name in libraries}
        record = {
            "format": FORMAT,
            "versions": {"cocl-jax": __version__} | versions,
            "config": self.config.to_dict(),
            "class_names": self.class_names,
            "class_counts": self.class_counts.tolist(),
            "fingerprints": self.fingerprints,
            "notes": self.notes,
            "origin": self.origin._asdict(),
        }
        write_json(self.path / "config.json", record)

    def continued_by(self, config: ConfigDict, origin: Origin | None = None) -> ConfigDict:
        """`config` with the recipe that this run began with. Refuses any other difference."""
        old, new = configs.flatten(self.config), configs.flatten(config)
        kept = {
            key: value
            for key, value in former(new).items()
            if old.get(key) == value and new[key] == DEFAULTS.get(key, new[key])
        }
        if new["data.pixel_range"] == "auto":
            kept["data.pixel_range"] = old["data.pixel_range"]
        if origin and origin.shipped and origin.shipped == self.origin.shipped:
            given = {*origin.keys, *self.origin.keys, *FREE_ON_RESUME, *kept}
            held = {k: old[k] for k in old.keys() - given if new.get(k) != old[k]}
            if held:
                _log.warning(
                    "%s has changed, but this run keeps its own %s.",
                    origin.shipped,
                    some(sorted(held)),
                )
            kept |= held
            if "method.name" in held:
                new = {k: x for k, x in new.items() if k in old}
        new |= kept
        keys = sorted((old.keys() | new.keys()) - FREE_ON_RESUME)
        if old["method.name"] != new["method.name"]:
            keys = ["method.name"]
        changes = [f"{k} was {old[k]} and is now {new[k]}" for k in keys if old[k] != new[k]]
        if changes:
            raise UserError(
                f"{self.path} holds a run with another config: {some(changes)}. "
                "Repeat its settings to resume it, or choose another --workdir."
            )
        return configs.resolve(new, {})

    def require_same_data(self, fingerprints: dict[str, str]) -> None:
        changed = [
            role
            for role in ("train", "outliers", "pretrained")
            if not contents.are_same(self.fingerprints, fingerprints, role)
        ]
        if changed:
            raise UserError(
                f"The {' and '.join(changed)} data changed since {self.path} began: something was "
                "added, removed, moved or edited. Put it back to resume, or use another --workdir."
            )


def _with_later_keys(stored: Mapping[str, Any]) -> dict[str, Any]:
    values = configs.flatten(stored)
    return former(values) | values


def existing_run(path: epath.Path) -> Run | None:
    """The run in `path`, if any. Refuses a folder that holds something else."""
    if (path / "config.json").exists():
        return Run.open(path)
    if path.exists() and not path.is_dir():
        raise UserError(f"{path} is a file. Give a folder as --workdir.")
    ours = ("checkpoints", "weights.safetensors", "history.jsonl", "metrics.json", "report.html")
    if taken := [name for name in ours if (path / name).exists()]:
        raise UserError(f"{path} has {some(taken)} but no config.json. Choose another --workdir.")
    return None


@contextlib.contextmanager
def exclusive(path: epath.Path) -> Iterator[None]:
    """Holds the folder against a second trainer. A bucket has no locks, so it is not held."""
    if buckets.is_remote(path):
        yield
        return
    lock = filelock.FileLock(path / _LOCK, blocking=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise UserError(
            f"Another run is still using {path}. Wait for it, or choose another --workdir. If "
            "these are tasks of one srun that should train together, add --distributed."
        ) from error
    try:
        yield
    finally:
        lock.release()
