"""What a model keeps of the images that it was fitted on, to explain itself and to grow."""

import base64
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cocl_jax.classifier.extractor import EncodedSet
from cocl_jax.data import decoding
from cocl_jax.data.image_set import ImageRef, InMemory
from cocl_jax.data.manifest import Finder
from cocl_jax.data.set_settings import SetSettings
from cocl_jax.openset.heads import HeldOut

ROLES = ("train", "held_out", "outliers", "unlabeled")


class Rows(NamedTuple):
    names: np.ndarray  # of objects, as are the hashes and the thumbnails
    features: np.ndarray
    labels: np.ndarray
    groups: np.ndarray
    photos: np.ndarray  # the same for copies and bursts
    hashes: np.ndarray
    thumbnails: np.ndarray  # files in Base64, or empty where the image is to be found by its name

    @classmethod
    def of(cls, part: EncodedSet) -> "Rows":
        images, features, count = part.images, part.outputs.features, len(part.images)
        names = np.array([ref.name for ref in images.refs], object)
        groups = np.arange(count) if images.groups is None else images.groups
        photos = np.arange(count) if images.photos is None else images.photos
        blank = np.full(count, "", object)
        return cls(names, features, images.labels, groups, photos, images.hashes, blank)

    @classmethod
    def unnamed(cls, features: np.ndarray) -> "Rows":
        blank, none = np.full(len(features), "", object), np.full(len(features), -1)
        return cls(blank, features, none, none, none, blank, blank)

    def take(self, rows: Any) -> "Rows":
        return Rows(*(column[rows] for column in self))

    def followed_by(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))


class Examples(NamedTuple):
    train: Rows
    held_out: Rows
    outliers: Rows
    unlabeled: Rows
    finds_groups: bool = False  # the groups are look-alikes, and not the user's
    out_of_fold: HeldOut | None = None  # the training rows, as the heads of the folds scored them
    summary: Mapping[str, Any] = {}  # what else the fit found, for `metrics.json`
    site: Any = None  # once the features have moved to a new site, the MD5s of its labelled images

    def map(self, change: Any) -> "Examples":
        """With `change` of the rows of each role."""
        return self._replace(**{role: change(getattr(self, role)) for role in ROLES})


class Bank(NamedTuple):
    """What the patches of one class look like."""

    patches: np.ndarray  # (M, D), of unit length
    usual: np.ndarray  # 95% of the class's own patches lie no farther than this from the others


def thumbnail(pixels: np.ndarray, lossless: bool = False) -> str:
    """Of an image as the network sees it, and so with none of its metadata."""
    kind = "PNG" if lossless or len(pixels) < 100 else "JPEG"
    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, quality=85)
    return base64.b64encode(buffer.getvalue()).decode()


class Originals:
    """Finds the images of a model's examples: among their thumbnails, or where they lay."""

    def __init__(self, data: SetSettings) -> None:
        self._finder, self._decoder = Finder(data), data.decoder

    def refs(self, rows: Rows) -> list[ImageRef]:
        """Reading one fails if its image is gone or has changed."""
        refs = self._finder.refs(rows.names, rows.hashes)
        for row in np.flatnonzero(rows.thumbnails):
            store = InMemory([base64.b64decode(rows.thumbnails[row])])
            refs[row] = ImageRef(rows.names[row], store, 0)
        return refs

    def pixels(self, rows: Rows) -> list[np.ndarray | None]:
        """As the network saw them, or None."""
        plain = decoding.Decoder(self._decoder.size)  # a thumbnail has been through the rules once
        pairs = zip(self.refs(rows), rows.thumbnails, strict=True)
        found = (decoding.attempt(x, (plain if own else self._decoder).resized) for x, own in pairs)
        return [None if isinstance(x, str) else x for x in found]
