"""CIFAR in the forms that people have it: binary, torchvision's pickles, Hugging Face's parquet."""

import io
import json
import pickletools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cocl_jax.data import image_io

_PIXELS = 3 * 32 * 32
_BATCH = 10_000
# How CIFAR-10's five training batches begin. A parquet file may hold them in another order.
_FIRST_LABELS = ["69941", "16688", "85069", "06027", "18515"]


class Split(NamedTuple):
    images: np.ndarray  # (N, 32, 32, 3)
    labels: np.ndarray


Cifar = tuple[list[str], dict[str, Split]]  # the classes' names, and the splits


class _Layout(NamedTuple):
    batches: dict[str, list[str]]  # by split
    names_text: str
    names_pickle: str
    label: str  # CIFAR-100 has a coarse label too
    label_bytes: int


_TEN = {"train": [f"data_batch_{n}" for n in range(1, 6)], "test": ["test_batch"]}
_HUNDRED = {"train": ["train"], "test": ["test"]}
_LAYOUTS = {
    10: _Layout(_TEN, "batches.meta.txt", "batches.meta", "label", 1),
    100: _Layout(_HUNDRED, "fine_label_names.txt", "meta", "fine_label", 2),
}
# A file of such a name shows that its folder is a copy.
MARKS = (".parquet", *(name for x in _LAYOUTS.values() for name in (x.names_text, x.names_pickle)))
# In `data.dir`, as patterns. Each is a folder or an archive.
COPIES = {
    "cifar10": ("cifar-10-batches-[bp]*", "cifar-10-python.tar.gz", "cifar10", "plain_text"),
    "cifar100": ("cifar-100-binary", "cifar-100-python", "cifar-100-python.tar.gz", "cifar100"),
}


def _split(rows: np.ndarray, labels: np.ndarray) -> Split:
    return Split(rows.reshape(len(labels), 3, 32, 32).transpose(0, 2, 3, 1), labels.astype(int))


def _constants(content: bytes) -> list[object]:
    """The numbers and strings of a pickle, in order. It is only read: nothing in it is run."""
    found: list[object] = []
    for code, value, _ in pickletools.genops(content):
        if code.name in ("NEWTRUE", "NEWFALSE"):
            found.append(code.name == "NEWTRUE")
        elif code.name in ("EMPTY_LIST", "LIST", "STOP"):
            found.append(None)
        elif value is not None and not code.name.endswith(("PUT", "GET", "FRAME", "GLOBAL")):
            found.append(value.decode("latin-1") if isinstance(value, bytes | bytearray) else value)
    return [value for value in found if value != "latin1"]  # how protocol 2 spells bytes


def _list_after(constants: list[object], key: str, kind: type) -> list:
    start = constants.index(None, constants.index(key)) + 1
    stop = next(n for n in range(start, len(constants)) if type(constants[n]) is not kind)
    return constants[start:stop]


def _pickled_batch(content: bytes, label: str) -> Split:
    constants = _constants(content)
    labels = np.array(_list_after(constants, f"{label}s", int))
    at = max(range(len(constants)), key=lambda n: len(str(constants[n])))
    flat = np.frombuffer(str(constants[at]).encode("latin-1"), np.uint8)
    is_column_major = constants[at - 1] is True
    return _split(flat.reshape(-1, _PIXELS, order="F" if is_column_major else "C"), labels)


def _in_published_order(split: Split) -> Split:
    """The long-tailed cut takes the first images of each class, so the order matters."""
    digits = "".join(map(str, split.labels))
    starts = [digits[at : at + 5] for at in range(0, len(digits), _BATCH)]
    if sorted(starts) != sorted(_FIRST_LABELS):
        if len(starts) < len(_FIRST_LABELS):  # a sample, which nobody takes for the benchmark
            return split
        raise ValueError("it is shuffled, so its long-tailed cut would not be the paper's")
    batches = np.array([starts.index(first) for first in _FIRST_LABELS])
    rows = (_BATCH * batches[:, None] + np.arange(_BATCH)).ravel()
    return Split(split.images[rows], split.labels[rows])


def _from_parquet(files: Mapping[str, bytes], classes: int) -> Cifar:
    import pyarrow as pa
    import pyarrow.parquet as pq

    label, splits = _LAYOUTS[classes].label, {}
    for split in ("train", "test"):
        shards = [x for x in sorted(files) if x.startswith(split) and x.endswith(".parquet")]
        table = pa.concat_tables(pq.read_table(io.BytesIO(files[name])) for name in shards)
        cells = table["img"].to_pylist()
        images = [image_io.resized(cell["bytes"], 32, "squash") for cell in cells]
        splits[split] = Split(np.stack(images), table[label].to_numpy())
    if classes == 10:
        splits["train"] = _in_published_order(splits["train"])
    features = json.loads(table.schema.metadata[b"huggingface"])["info"]["features"]
    # Hugging Face's CIFAR-100 misspells one class.
    return ["crab" if x == "cra" else x for x in features[label]["names"]], splits


def read(files: Mapping[str, bytes], classes: int) -> Cifar:
    """From the content of a copy's files, by name. Raises what its parsers do, if it is damaged."""
    layout = _LAYOUTS[classes]
    if layout.names_text in files:
        names = files[layout.names_text].decode().split()
    elif layout.names_pickle in files:
        constants = _constants(files[layout.names_pickle])
        names = _list_after(constants, f"{layout.label}_names", str)[:classes]
    else:
        return _from_parquet(files, classes)

    def batch(name: str) -> Split:
        if layout.names_text not in files:
            return _pickled_batch(files[name], layout.label)
        rows = np.frombuffer(files[f"{name}.bin"], "u1").reshape(-1, layout.label_bytes + _PIXELS)
        return _split(rows[:, -_PIXELS:], rows[:, layout.label_bytes - 1])

    splits = {
        split: Split(*map(np.concatenate, zip(*map(batch, batches), strict=True)))
        for split, batches in layout.batches.items()
    }
    return names, splits
