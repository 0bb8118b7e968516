"""A model's file: safetensors, with a run's record and a checksum in its metadata."""

import errno
import json
import os
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np
import safetensors.numpy
from etils import epath
from flax.traverse_util import unflatten_dict

from cocl_jax.errors import UserError
from cocl_jax.support import buckets, checksums

SUFFIX = ".cocl"
IN_A_RUN = "classifier.safetensors"
_RECORD, _CHECKSUM = "cocl", "checksum"


class Json(NamedTuple):
    """A part that is stored as JSON, since safetensors has only numbers."""

    content: Any


def is_one(path: epath.Path) -> bool:
    return path.exists() and not path.is_dir()


def _text(content: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def _flattened(name: str, part: Any) -> dict[str, np.ndarray]:
    if isinstance(part, Json):
        return {f"{name}:json": _text(part.content)}
    if isinstance(part, Mapping | tuple):
        parts = part._asdict() if isinstance(part, tuple) else part  # type: ignore[attr-defined]
        each = (_flattened(f"{name}/{key}", own) for key, own in parts.items())
        return {key: x for flat in each for key, x in flat.items()}
    if part is None:
        return {}
    array = np.asarray(part, order="C")
    return {f"{name}:texts": _text(array.tolist())} if array.dtype == object else {name: array}


def write(file: IO[bytes], record: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """`file` must lie on a disk. The arrays may be nested in dicts and named tuples."""
    flat = {name[1:]: x for name, x in _flattened("", arrays).items()}
    metadata = {_RECORD: json.dumps(record)}
    metadata[_CHECKSUM] = checksums.of([_text(metadata[_RECORD]), flat])
    mode = os.stat(file.name).st_mode
    try:
        safetensors.numpy.save_file(flat, file.name, metadata)  # `save` would make two copies
    except safetensors.SafetensorError as error:
        raise OSError(errno.EIO, str(error).rpartition(": ")[2]) from error
    os.chmod(file.name, mode)  # it may have put a file of its own in that place


def _damaged(path: epath.Path) -> UserError:
    if path.name == IN_A_RUN:
        return UserError(f"{path} is damaged. To make it again, repeat the training command.")
    return UserError(
        f"{path} is damaged, or is not a saved model. Save or copy it again, and give a run's "
        f"folder or a {SUFFIX} file."
    )


def record(path: epath.Path) -> dict[str, Any]:
    """It is not checked until the arrays are read."""
    try:
        with safetensors.safe_open(buckets.on_disk(path), "numpy") as file:
            return json.loads(file.metadata()[_RECORD])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path) from error


def arrays(path: epath.Path, needs_checksum: bool) -> dict[str, Any]:
    try:
        with safetensors.safe_open(buckets.on_disk(path), "numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            flat = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, TypeError, ValueError) as error:
        raise _damaged(path) from error
    has_checksum = needs_checksum or _CHECKSUM in metadata
    if has_checksum and metadata.get(_CHECKSUM) != checksums.of([_text(metadata[_RECORD]), flat]):
        raise _damaged(path)
    for name in [x for x in flat if x.endswith((":json", ":texts"))]:
        content, (own, _, kind) = json.loads(flat.pop(name).tobytes()), name.rpartition(":")
        flat[own] = np.array(content, object) if kind == "texts" else content
    return unflatten_dict(flat, sep="/")
