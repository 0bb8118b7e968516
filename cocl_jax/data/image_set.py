"""A set of images: names, labels, and a way to read each one. It holds no pixels."""

import dataclasses
import hashlib
import os
import posixpath
import re
import stat
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from cocl_jax.data import limits
from cocl_jax.data.boxes import Box, Cropped
from cocl_jax.data.image_io import Raw
from cocl_jax.errors import UserError
from cocl_jax.support import buckets, cache

NO_LABEL = -1
Classes = Sequence[str | None] | None  # each image's, if it has one
ANY_SPLIT = "*"  # of the images of a source that has no splits, beside one that has


class MissingData(UserError):
    """A source that is not there, as opposed to one that is there and wrong."""


class Store(Protocol):
    """Where images lie. Several threads may read at once."""

    def read(self, key: Any) -> Raw: ...


class Files:
    """Files on a disk or in a bucket, by path."""

    def __init__(self) -> None:
        self._listings: dict[str, dict[str, buckets.Entry]] = {}

    def listing(self, folder: str) -> dict[str, buckets.Entry]:
        """Each file below a remote folder, from one request and not one for each."""
        if folder not in self._listings:
            self._listings[folder] = buckets.entries(folder)
        return self._listings[folder]

    def entry(self, path: str) -> buckets.Entry | None:
        above = folder = posixpath.dirname(path)
        while above not in self._listings and buckets.is_remote(above):
            above = posixpath.dirname(above)
        return self.listing(above if above in self._listings else folder).get(path)

    def size(self, path: str) -> int | None:
        """None if there is no such file."""
        if buckets.is_remote(path):
            return entry.size if (entry := self.entry(path)) else None
        return os.path.getsize(path) if os.path.isfile(path) else None

    def version(self, key: str) -> object:
        """Changes whenever the file does."""
        return (key, self.entry(key)) if buckets.is_remote(key) else cache.version_of(key)

    def read(self, key: str) -> bytes:
        if buckets.is_remote(key):
            return buckets.filesystem(key).cat_file(key, end=limits.FILE_BYTES)
        status = os.stat(key)
        if not stat.S_ISREG(status.st_mode):  # a pipe would be waited on for ever
            raise UserError("It is not an ordinary file.")
        if status.st_size > limits.FILE_BYTES:
            raise UserError("It is larger than the 1 GB limit for an image. Shrink it.")
        with open(key, "rb", buffering=0) as file:
            return file.read()


@dataclasses.dataclass(eq=False)
class InMemory:
    items: Any

    def read(self, key: int) -> Raw:
        return self.items[key]


class ImageRef(NamedTuple):
    name: str
    store: Store
    key: Any

    def read(self) -> Raw:
        return self.store.read(self.key)


class _Crops:
    """Boxes in other images, by (image, box)."""

    def read(self, key: tuple[ImageRef, Box]) -> Raw:
        return Cropped(key[0].read(), key[1])

    def version(self, key: tuple[Any, Box]) -> object:
        return key[0].store.version(key[0].key), key[1].fragment


_CROPS = _Crops()


def cropped(ref: ImageRef, box: Box | None) -> ImageRef:
    return ImageRef(ref.name + box.fragment, _CROPS, (ref, box)) if box else ref


def is_integer(name: str) -> bool:
    return re.fullmatch(r"[0-9]+", name) is not None


def class_name(label: str | None) -> str | None:
    """Lists and arrays mark an image of no class with -1, or with nothing."""
    return None if label in ("", str(NO_LABEL)) else label


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Alphabetical, or by value when every name is a number."""
    alphabetical = sorted(set(names))
    numeric = all(map(is_integer, alphabetical))
    return tuple(sorted(alphabetical, key=int) if numeric else alphabetical)


def comparable(name: str) -> str:
    """macOS and Linux spell the same accented name with different code points."""
    return unicodedata.normalize("NFC", name)


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    refs: list[ImageRef]
    labels: np.ndarray
    class_names: tuple[str, ...]
    is_known: np.ndarray  # SC-OOD marks the images of an OOD set that show a known class
    groups: np.ndarray | None = None  # a number for each image; those that share one stay together
    # By number, those groups that the user gave.
    group_names: Mapping[int, str] = dataclasses.field(default_factory=dict)
    photos: np.ndarray | None = None  # the same for copies and bursts, which count as one photo
    is_seen: np.ndarray | None = None  # of test images: whether training has their group or photo
    roles: np.ndarray | None = None  # each image's split, where the source gives one
    hashes: Any = None  # each image's MD5, once the set has been read
    thumbnails: np.ndarray | None = None  # if copies have been looked for
    is_benchmark: bool = False  # a published test set, which is judged whole
    # The new name of each class that corrections merged into another, or "" if they removed it.
    renamed: Mapping[str, str] = dataclasses.field(default_factory=dict)
    layout: str = ""  # what the source was taken to be
    notes: tuple[str, ...] = ()  # where it could have been taken otherwise

    @classmethod
    def of(cls, refs: list[ImageRef], classes: Classes = (), class_names: Any = ()) -> "ImageSet":
        """From each image's class name, if it has one."""
        classes = classes or [None] * len(refs)
        names = class_names or class_order(name for name in classes if name is not None)
        index: dict[str | None, int] = {name: label for label, name in enumerate(names)}
        labels = np.array([index.get(name, NO_LABEL) for name in classes], np.int32)
        return cls(refs, labels, tuple(names), np.zeros(len(refs), bool))

    def __len__(self) -> int:
        return len(self.refs)

    def take(self, rows: np.ndarray) -> "ImageSet":
        """The images at the given indices, or under the given mask."""
        rows = np.arange(len(self))[rows]
        refs = [self.refs[row] for row in rows.tolist()]
        columns = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, refs=refs, **columns)  # type: ignore[arg-type]

    def grouped(self, names: Sequence[str | None]) -> "ImageSet":
        """From each image's group name. One that has none is a group of its own."""
        if not any(names):
            return self
        numbers = [
            # By a hash, so that the sets of several sources agree.
            int.from_bytes(hashlib.sha256(repr(name or (ref.name, row)).encode()).digest()[:7])
            for row, (name, ref) in enumerate(zip(names, self.refs, strict=True))
        ]
        given = {number: name for number, name in zip(numbers, names, strict=True) if name}
        return dataclasses.replace(self, groups=np.array(numbers, np.int64), group_names=given)

    def relabelled(self, classes: Classes, order: Sequence[str] | None = None) -> "ImageSet":
        other = ImageSet.of(self.refs, classes, order)
        return dataclasses.replace(self, labels=other.labels, class_names=other.class_names)

    def noting(self, *notes: str) -> "ImageSet":
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def classes(self) -> list[str | None]:
        return [None if label == NO_LABEL else self.class_names[label] for label in self.labels]

    def photo_count(self) -> int:
        return len(self) if self.photos is None else len(np.unique(self.photos))

    def counts(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels != NO_LABEL], minlength=len(self.class_names))


NOTHING = dataclasses.replace(ImageSet.of([]), hashes=np.zeros(0, object))


def join(sets: Sequence[ImageSet]) -> ImageSet:
    """One set from several, matching classes by name."""
    if len(sets) == 1:
        return sets[0]
    same_classes = len({part.class_names for part in sets}) == 1
    refs = [ref for part in sets for ref in part.refs]
    classes = [name for part in sets for name in part.classes()]
    joined = ImageSet.of(refs, classes, sets[0].class_names if same_classes else None)
    columns: dict[str, Any] = {}
    for name in ("is_known", "photos", "hashes", "thumbnails"):
        if all(vars(part)[name] is not None for part in sets):
            columns[name] = np.concatenate([vars(part)[name] for part in sets])
    if any(part.groups is not None for part in sets):
        each = [np.zeros(len(x), int) if x.groups is None else x.groups for x in sets]
        own = np.concatenate(each)
        columns["groups"] = np.where(own, own, -1 - np.arange(len(joined)))
    if any(part.roles is not None for part in sets):
        roles = [np.full(len(x), ANY_SPLIT) if x.roles is None else x.roles for x in sets]
        columns["roles"] = np.concatenate(roles)
    layout = "; ".join(dict.fromkeys(part.layout for part in sets if part.layout))
    notes = tuple(note for part in sets for note in part.notes)
    names = {number: name for part in sets for number, name in part.group_names.items()}
    return dataclasses.replace(joined, group_names=names, layout=layout, notes=notes, **columns)
