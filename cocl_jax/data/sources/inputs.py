"""What a caller may hand to a classifier, as a stream of images."""

import dataclasses
import logging
import os
from collections.abc import Iterable, Iterator

import numpy as np
from PIL import Image

from cocl_jax.data.image_io import SUFFIXES
from cocl_jax.data.image_set import Files, ImageRef, InMemory
from cocl_jax.data.sources import arrays, trees
from cocl_jax.data.sources.names import Sources
from cocl_jax.errors import UserError
from cocl_jax.support import buckets

_log = logging.getLogger(__name__)
Input = str | os.PathLike[str] | np.ndarray | Image.Image
Inputs = Input | Iterable[Input]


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
            _log.warning("%s: %s", source, trees.note_on(others))
    elif source.lower().endswith(SUFFIXES) and (buckets.exists(source) or "," not in source):
        yield ImageRef(source, files, source)
    else:
        yield from dataclasses.replace(sources, allow_absent=True).open(source).refs


def as_images(inputs: Inputs, sources: Sources, name: str = "image") -> Iterator[ImageRef]:
    """An (H, W) or (H, W, C) array is one image. Images with no path are named by position."""
    if isinstance(inputs, str | os.PathLike):
        yield from _from_source(os.fspath(inputs), sources)
    elif isinstance(inputs, Image.Image):
        file = getattr(inputs, "filename", "")
        # While it is not decoded it is the file, which may have pages and bits that it would lose.
        is_file = bool(file and getattr(inputs, "tile", None) and not inputs.tell())
        yield (
            ImageRef(file, Files(), file)
            if is_file
            else ImageRef(file or name, InMemory([inputs]), 0)
        )
    elif hasattr(inputs, "__array__") and (array := np.asarray(inputs)).dtype.kind not in "OU":
        if array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (1, 3, 4)):
            yield ImageRef(name, InMemory([array]), 0)
        else:
            yield from arrays.from_array(array, name).refs
    elif isinstance(inputs, Iterable) and not isinstance(inputs, bytes):
        for index, item in enumerate(inputs):
            yield from as_images(item, sources, f"{name}[{index}]")
    else:
        raise UserError(f"Cannot read a {type(inputs).__name__}. Give paths, PIL images or arrays.")
