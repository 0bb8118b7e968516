"""What a caller may hand to a classifier, as a stream of images."""

import dataclasses
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from cocl_jax.data.image_io import SUFFIXES
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, InMemory
from cocl_jax.data.sources import arrays, columns, rows, trees
from cocl_jax.data.sources.names import Sources
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import buckets

Input = str | os.PathLike[str] | np.ndarray | Image.Image | bytes | IO[bytes] | Mapping[str, Any]
Inputs = Input | ImageRef | Iterable[Input | ImageRef]
_HELD_OUT = {"test", "calibration"}


def _from_source(source: str, sources: Sources) -> Iterator[ImageRef]:
    files = Files()
    # A folder is walked lazily, so that memory does not grow with it.
    if os.path.isdir(source) and any(map(trees.is_image, trees.walk(source))):
        others = []
        for parts in trees.walk(source):
            if trees.is_image(parts):
                yield ImageRef(path := os.path.join(source, *parts), files, path)
            elif not trees.is_read(parts):
                others.append("/".join(parts))
        if others:
            log.warning("%s: %s", source, trees.note_on(others))
    elif source.lower().endswith(SUFFIXES) and (buckets.exists(source) or "," not in source):
        yield ImageRef(source, files, source)
    else:
        yield from dataclasses.replace(sources, allow_absent=True).open(source).refs


def _from_file(file: Any, name: str) -> ImageRef:
    if isinstance(file, io.TextIOBase):
        raise UserError("This file was opened as text. Open it with the mode 'rb'.")
    if hasattr(file, "seekable") and file.seekable():  # as Pillow does
        file.seek(0)
    path = getattr(file, "name", None)
    return ImageRef(path if isinstance(path, str) else name, InMemory([file.read()]), 0)


def _as_row(item: Any) -> Mapping[Any, Any] | None:
    """A dict, a named tuple, or a DataFrame's row. A column has no header that names images."""
    if hasattr(item, "_asdict") or isinstance(item, Mapping):
        return item if isinstance(item, Mapping) else item._asdict()
    row = item.to_dict() if hasattr(item, "iloc") and item.dtype.kind == "O" else {}
    return row if columns.matching([*map(str, row)], columns.PATHS) else None


def _from_row(row: Mapping[Any, Any], sources: Sources, name: str) -> Iterator[ImageRef]:
    header, cells = [columns.plain(str(key)) for key in row], [*row.values()]
    if isinstance(row.get("bytes"), bytes):  # an image as Hugging Face's datasets keep it
        return as_images(row["bytes"], sources, row.get("path") or name)
    if columns.has_boxes(header):
        raise UserError("These rows have boxes. Save them as a CSV file, and give its path.")
    if not (found := [0] if len(row) == 1 else columns.matching(header, columns.PATHS)):
        raise UserError(f"Cannot tell which of {some(map(str, row))} is the image. Name it path.")
    return as_images(cells[found[0]], sources, name)


def as_images(inputs: Inputs, sources: Sources, name: str = "image") -> Iterator[ImageRef]:
    """An (H, W) or (H, W, C) array is one image. Images with no path are named by position."""
    if isinstance(inputs, str | os.PathLike):
        yield from _from_source(os.fspath(inputs), sources)
    elif isinstance(inputs, ImageRef):
        yield inputs
    elif isinstance(inputs, Image.Image):
        file = getattr(inputs, "filename", "")
        # While it is not decoded it is the file, which may have pages and bits that it would lose.
        is_file = bool(file and getattr(inputs, "tile", None) and not inputs.tell())
        store, key = (Files(), file) if is_file else (InMemory([inputs]), 0)
        yield ImageRef(file or name, store, key)
    elif isinstance(inputs, bytes | bytearray | memoryview):
        yield ImageRef(name, InMemory([bytes(inputs)]), 0)
    elif hasattr(inputs, "read"):
        yield _from_file(inputs, name)
    elif hasattr(inputs, "iterrows") and hasattr(inputs, "to_dict"):  # a DataFrame
        yield from as_images(inputs.to_dict("records"), sources, name)
    elif (row := _as_row(inputs)) is not None:
        yield from _from_row(row, sources, name)
    elif hasattr(inputs, "__array__") and (array := np.asarray(inputs)).dtype.kind not in "OU":
        if array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3, 4)):
            yield ImageRef(name, InMemory([array]), 0)
        else:
            yield from arrays.from_array(array, name).refs
    elif isinstance(inputs, Iterable):
        for index, item in enumerate(inputs):
            yield from as_images(item, sources, f"{name}[{index}]")
    else:
        kind = type(inputs).__name__
        raise UserError(f"Cannot read a {kind} as {name}. Give paths, bytes, PIL images or arrays.")


def roots(inputs: Inputs, sources: Sources) -> list[str]:
    """The paths among the first few inputs."""
    listed = inputs[:100] if isinstance(inputs, list) else [inputs]
    paths = [os.fspath(x) for x in listed if isinstance(x, str | os.PathLike)]
    return [part for path in paths for part in sources.parts(path)]


def require_no_splits(inputs: Inputs, sources: Sources) -> None:
    """For what learns from every image that it is given."""
    for path in (x for x in roots(inputs, sources) if not rows.names_image(x)):
        images = dataclasses.replace(sources, allow_absent=True).open(path)
        below = {os.path.dirname(ref.name).removeprefix(path) for ref in images.refs}
        roles = {rows.role_of(x) for folder in below for x in folder.split(os.sep)}
        roles |= set() if images.roles is None else set(images.roles)
        if sources.reading.splits == "auto" and "train" in roles and roles & _HELD_OUT:
            raise UserError(f"{path} has images that are held out. Give its training part alone.")


def labelled(images: Inputs, labels: ArrayLike | None, sources: Sources, call: str) -> ImageSet:
    """The images of a call that takes `labels`: one for each, one for all, or the source's own."""
    if labels is None:
        if not isinstance(images, str | os.PathLike):
            raise UserError(f"These images need their classes. Call {call}(images, labels).")
        found = dataclasses.replace(sources, wants_classes=True).open(os.fspath(images), "train")
        if found.roles is None or not (is_held_out := np.isin(found.roles, [*_HELD_OUT])).any():
            return found
        log.info("%d images are held out by the source, and are not learnt.", is_held_out.sum())
        return found.take(~is_held_out)
    require_no_splits(images, sources)
    refs = [*as_images(images, sources)]
    if not refs:
        raise UserError(f"The call of {call} has no images. Give some.")
    column = np.asarray([labels] * len(refs) if np.isscalar(labels) else labels)
    if column.dtype == object or column.dtype.kind == "U":  # a table's gaps are None or NaN
        cells = np.asarray(column if np.isscalar(labels) else labels, object).ravel()
        column = np.array(["" if x is None or x != x else str(x) for x in cells])
    return arrays.with_labels(refs, column, f"The call of {call}")
