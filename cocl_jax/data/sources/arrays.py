"""Images in `.npy` and `.npz` files or in an array, and the paper's three sets of noise."""

import itertools
import mmap
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from cocl_jax.data import limits
from cocl_jax.data.image_io import IMAGENET_MEAN, IMAGENET_STD, Raw, to_uint8
from cocl_jax.data.image_set import NO_LABEL, ImageRef, ImageSet, InMemory, class_name
from cocl_jax.errors import UserError, require_choice

_CHANNELS = (1, 3, 4)
KINDS = ("gaussian", "rademacher", "blobs")
_IMAGES = 10_000


class _Mapped(InMemory):
    """Images in a mapped file. The pages that were read are let go, so memory stays flat."""

    def __init__(self, items: np.ndarray, pages: mmap.mmap) -> None:
        super().__init__(items)
        self._pages, self._reads = pages, itertools.count()

    def read(self, key: int) -> Raw:
        if next(self._reads) % 1024 == 0 and hasattr(mmap, "MADV_DONTNEED"):  # not on Windows
            self._pages.madvise(mmap.MADV_DONTNEED)
        return super().read(key)


def as_nhwc(images: np.ndarray, name: str) -> np.ndarray:
    """Views NHWC, NCHW or NHW images as NHWC."""
    if images.ndim == 3:
        return images[..., None]
    if images.ndim == 4:
        first, last = images.shape[1] in _CHANNELS, images.shape[3] in _CHANNELS
        if first != last:
            return images.transpose(0, 2, 3, 1) if first else images
    raise UserError(
        f"{name} has shape {images.shape}, which is not clearly (N, H, W, C), (N, C, H, W) or "
        "(N, H, W) with 1, 3 or 4 channels. Save it as one of those."
    )


def from_array(images: np.ndarray, name: str, labels: np.ndarray | None = None) -> ImageSet:
    pages = images.base if isinstance(images, np.memmap) and images.mode == "r" else None
    if images.ndim == 3 and len(images) == 3 and labels is None:  # one image, channels first
        images = images.transpose(1, 2, 0)[None]
    images = as_nhwc(np.asarray(images), name)
    if images.size and images.dtype != np.uint8:
        try:
            to_uint8(np.array([images.min(), images.max()]))
        except (UserError, TypeError) as error:
            raise UserError(f"Rescale {name} to integers in 0-255 or floats in 0-1.") from error
    store = _Mapped(images, pages) if isinstance(pages, mmap.mmap) else InMemory(images)
    refs = [ImageRef(f"{name}[{row}]", store, row) for row in range(len(images))]
    return ImageSet.of(refs) if labels is None else with_labels(refs, labels, name)


def with_labels(refs: list[ImageRef], labels: np.ndarray, name: str) -> ImageSet:
    if labels.size != len(refs):
        raise UserError(f"{name} has {labels.size} labels for {len(refs)} images. Give one each.")
    if labels.dtype.kind == "f":
        labels = np.where(np.isnan(labels), NO_LABEL, labels)
        labels = labels.astype(int) if (labels == np.round(labels)).all() else labels
    return ImageSet.of(refs, [*map(class_name, labels.ravel().astype(str).tolist())])


def load(path: Path, names: Collection[str] | None = None) -> np.ndarray | dict[str, np.ndarray]:
    """The array of an `.npy` file, or those of an `.npz`: all of them, or any of `names`."""
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            if sum(x.file_size for x in loaded.zip.infolist()) > limits.room_to_unpack(path):
                raise MemoryError
            return {name: np.asarray(loaded[name]) for name in loaded if name in (names or loaded)}
    except MemoryError as error:
        raise UserError(
            f"{path} unpacks past the size limit, or past the memory. Save less in it; images "
            "can go in folders or an .npy, which are read a few at a time."
        ) from error
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(
            f"{path} is damaged or holds pickled objects, which are never loaded. "
            "Save plain arrays with numpy.save or numpy.savez."
        ) from error


def read_arrays(path: Path) -> ImageSet:
    loaded = load(path, ("images", "labels"))
    if isinstance(loaded, np.ndarray):
        return from_array(loaded, str(path))
    if "images" not in loaded:
        raise UserError(f"{path} has no `images`. Save it with savez(images=..., labels=...).")
    return from_array(loaded["images"], str(path), loaded.get("labels"))


class _Noise(NamedTuple):
    kind: str
    size: int

    def read(self, key: int) -> np.ndarray:
        rng, shape = np.random.default_rng([KINDS.index(self.kind), key]), (self.size, self.size, 3)
        if self.kind == "gaussian":
            values = rng.normal(0, 0.5, shape).clip(-1, 1)
        elif self.kind == "rademacher":
            values = rng.choice([-1.0, 1.0], shape)
        else:
            blurred = gaussian_filter(1.0 * (rng.random(shape) < 0.7), 1.5, mode="nearest")
            values = 2 * np.where(blurred < 0.75, 0, blurred) - 1
        # The values are defined after normalisation.
        return to_uint8(values * IMAGENET_STD + IMAGENET_MEAN)

    @property
    def identity(self) -> object:
        return self.kind, self.size


def read_noise(kind: str, size: int) -> ImageSet:
    require_choice("The kind of noise", kind, KINDS)
    store = _Noise(kind, size)
    return ImageSet.of([ImageRef(f"noise:{kind}[{row}]", store, row) for row in range(_IMAGES)])
