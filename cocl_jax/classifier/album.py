"""Finds the photos of a classifier's examples: among its own thumbnails, or where they lay."""

import contextlib
import dataclasses
import functools
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from PIL import Image

from cocl_jax.classifier.examples import text_as_array
from cocl_jax.data import datasets
from cocl_jax.data.image_set import ImageRef, ImageSet, InMemory
from cocl_jax.data.pipeline.decoding import Decoder, attempt
from cocl_jax.errors import UserError


def thumbnail(pixels: np.ndarray, lossless: bool = False) -> bytes:
    """Of an image as the network sees it, and so with none of its metadata."""
    kind = "PNG" if lossless or len(pixels) < 100 else "JPEG"
    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, quality=85)
    return buffer.getvalue()


def to_arrays(thumbnails: Mapping[str, bytes]) -> dict[str, Any]:
    index = [(name, len(content)) for name, content in thumbnails.items()]
    content = np.frombuffer(b"".join(thumbnails.values()), np.uint8)
    return {"index": text_as_array(index), "content": content}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    content = io.BytesIO(arrays["content"].tobytes())
    return {name: content.read(size) for name, size in json.loads(arrays["index"].tobytes())}


@dataclasses.dataclass(frozen=True, eq=False)
class Album:
    data: datasets.SetSettings
    decoder: Decoder
    thumbnails: Mapping[str, bytes]

    def _sets(self) -> Iterator[ImageSet]:
        with contextlib.suppress(UserError):
            if self.data.train:
                offline = dataclasses.replace(self.data.sources, may_download=False)
                data = dataclasses.replace(self.data, test="", sources=offline)
                yield from datasets.open_given(data, with_outliers=False).values()
                yield from [datasets.outlier_sample(data)] if data.has_outliers else []
                yield from filter(None, [datasets.open_unlabeled(data)])

    @functools.cached_property
    def _originals(self) -> dict[str, ImageRef]:
        return {ref.name: ref for images in self._sets() for ref in images.refs}

    def find(self, name: str) -> ImageRef | None:
        if name in self.thumbnails:
            return ImageRef(name, InMemory([self.thumbnails[name]]), 0)
        return self._originals.get(name)

    def pixels(self, name: str) -> np.ndarray | None:
        """As the network saw them. None if the photo is gone."""
        decoder = self.decoder
        if name in self.thumbnails:  # which has been through the rules for pixels once
            decoder = Decoder(decoder.size, "squash")
        found = attempt(ref, decoder.resized) if (ref := self.find(name)) else None
        return found if isinstance(found, np.ndarray) else None
