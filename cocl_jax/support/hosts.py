"""Shares work among the hosts of a cluster. With one host, nothing here does anything."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


def is_first() -> bool:
    """The first host writes logs and reports."""
    return jax.process_index() == 0


def is_alone() -> bool:
    return jax.process_count() == 1


def wait_for_all() -> None:
    if not is_alone():
        multihost_utils.sync_global_devices("wait_for_all")


def my_rows(count: int) -> np.ndarray:
    return np.array_split(np.arange(count), jax.process_count())[jax.process_index()]


def concatenate(rows: np.ndarray) -> np.ndarray:
    """Every host's rows, in the hosts' order. They may differ in number."""
    if is_alone():
        return rows
    counts = multihost_utils.process_allgather(np.array([len(rows)]), tiled=True)
    padded = np.pad(rows, [(0, max(counts.max(), 1) - len(rows))] + [(0, 0)] * (rows.ndim - 1))
    gathered = multihost_utils.process_allgather(padded)
    return np.concatenate([part[:count] for part, count in zip(gathered, counts, strict=True)])


def collect(value: Any) -> list[Any]:
    """Every host's JSON-serialisable value."""
    if is_alone():
        return [value]
    lines = concatenate(np.frombuffer(json.dumps(value).encode() + b"\n", np.uint8))
    return [json.loads(line) for line in lines.tobytes().splitlines()]


def any_host(*flags: bool) -> list[bool]:
    """For each flag, whether it is set on any host."""
    return [bool(column.any()) for column in concatenate(np.array([flags])).T]


def describe_devices() -> str:
    """Such as "8 x NVIDIA H100 (gpu) on 2 hosts"."""
    device, count, hosts = jax.local_devices()[0], jax.device_count(), jax.process_count()
    kind = "CPU" if device.platform == "cpu" else f"{device.device_kind} ({device.platform})"
    return f"{count} x {kind} on {hosts} hosts" if hosts > 1 else f"{count} x {kind}"
