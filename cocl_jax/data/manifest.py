"""What reading gives: every example with its role. A run stores that table, its manifest."""

import collections
import contextlib
import dataclasses
import functools
import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cocl_jax.data import boxes, contents
from cocl_jax.data.image_io import Raw
from cocl_jax.data.image_set import NOTHING, Files, ImageRef, ImageSet, MissingData, cropped
from cocl_jax.data.learnt import Learnt
from cocl_jax.data.set_settings import SetSettings
from cocl_jax.data.sources import corrections
from cocl_jax.errors import UserError

SPLITS = ("train", "test", "calibration", "unused", "outliers", "unlabeled")
_COLUMNS = ("path", "box", "label", "split", "split_off", "group", "group_name", "md5")


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The images of a run by their roles. The labelled ones are numbered by the same classes."""

    train: ImageSet
    test: ImageSet = NOTHING  # if it is empty, the training images are tested out of fold
    calibration: ImageSet = NOTHING
    unused: ImageSet = NOTHING  # split off for testing, before other test images were given
    outliers: ImageSet = NOTHING
    unlabeled: ImageSet = NOTHING
    ood: Mapping[str, ImageSet] = dataclasses.field(default_factory=dict)
    missing_ood: tuple[str, ...] = ()  # sets of the paper that are not there
    has_papers_ood: bool | None = None  # None unless the config is one of the paper's
    split_off: frozenset[str] = frozenset()  # the names of those taken from the training images
    learnt: Learnt | None = None  # of all that a model on these images learns from
    span: tuple[float, float] | None = None  # the range of deep pixels, if reading found one
    notes: tuple[str, ...] = ()

    @property
    def learnt_from(self) -> list[ImageSet]:
        return [self.train, self.calibration, self.outliers, self.unlabeled]


class Finder:
    """A store of images by (path, MD5). One that has moved is sought in the config's sources."""

    def __init__(self, data: SetSettings) -> None:
        self._data, self._files = data, Files()

    @functools.cached_property
    def _by_name(self) -> dict[str, ImageRef]:
        data, refs = self._data, list[ImageRef]()
        sources = dataclasses.replace(data.sources, may_download=False)
        for role in [x for x in SPLITS if x in data.by_role]:
            with contextlib.suppress(UserError):
                split = "test" if role in ("test", "calibration") else "train"
                refs += sources.open(data.by_role[role], split).refs
        with contextlib.suppress(UserError):
            refs += corrections.locate([x.path for x in data.corrected.values()], sources).values()
        return {ref.name: ref for ref in refs}

    @functools.cached_property
    def _by_hash(self) -> dict[str, ImageRef]:
        refs = [*self._by_name.values()]
        return dict(zip(contents.hashes(refs), refs, strict=True)) | {"": None}  # type: ignore[return-value]

    def read(self, key: tuple[str, str]) -> Raw:
        (path, box), md5 = boxes.split(key[0]), key[1]
        is_file = os.path.isfile(path)
        whole = ImageRef(path, self._files, path) if is_file else self._by_name.get(path)
        if whole:
            raw = cropped(whole, box).read()
            if md5 in ("", contents.md5(raw).hex()):
                return raw
        if moved := self._by_hash.get(md5):
            return moved.read()
        raise MissingData("It is gone, or has changed.")

    def refs(self, names: Iterable[str], hashes: Iterable[str]) -> list[ImageRef]:
        return [ImageRef(key[0], self, key) for key in zip(names, hashes, strict=True)]


def _columns(split: str, images: ImageSet, split_off: frozenset[str]) -> list[list[Any]]:
    names = [ref.name for ref in images.refs]
    paths = [boxes.split(name)[0] if "#" in name else name for name in names]
    groups: Any = [None] * len(names) if images.groups is None else images.groups.tolist()
    return [
        paths,
        [name[len(path) + 1 :] for name, path in zip(names, paths, strict=True)],
        [None] * len(names) if split == "outliers" else images.classes(),
        [split] * len(names),
        [name in split_off for name in names],
        groups,
        [*map(images.group_names.get, groups)],
        images.hashes.tolist(),
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class Manifest:
    """One row for each example. It finds the images without the rules that first read them."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(cls, dataset: Dataset) -> "Manifest":
        parts = [_columns(split, vars(dataset)[split], dataset.split_off) for split in SPLITS]
        columns = (np.array(sum(column, []), object) for column in zip(*parts, strict=True))  # noqa: RUF017
        return cls(dict(zip(_COLUMNS, columns, strict=True)))

    @classmethod
    def from_json(cls, content: bytes) -> "Manifest":
        columns = [*map(json.loads(content).__getitem__, _COLUMNS)]
        return cls(dict(zip(_COLUMNS, np.array(columns, object), strict=True)))

    def to_json(self) -> bytes:
        return json.dumps({name: x.tolist() for name, x in self.columns.items()}).encode()

    @property
    def _is_labelled(self) -> np.ndarray:
        return (self.columns["split"] == "train") | self.columns["split_off"].astype(bool)

    def _where(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: x[rows] for name, x in self.columns.items()}

    def hashes(self, split: str) -> list[str]:
        return self.columns["md5"][self.columns["split"] == split].tolist()

    def _images(self, rows: np.ndarray, finder: Finder, class_names: tuple[str, ...]) -> ImageSet:
        own = self._where(rows)
        names = np.where(own["box"] == "", own["path"], own["path"] + "#" + own["box"])
        images = ImageSet.of(finder.refs(names, own["md5"]), own["label"].tolist(), class_names)
        groups = None if None in own["group"] else own["group"].astype(np.int64)
        named = {x: name for x, name in zip(own["group"], own["group_name"], strict=True) if name}
        return dataclasses.replace(images, hashes=own["md5"], groups=groups, group_names=named)

    def dataset(self, data: SetSettings, class_names: tuple[str, ...]) -> Dataset:
        """No file is touched until an image is read."""
        finder, split = Finder(data), self.columns["split"]
        sets: Any = {x: self._images(split == x, finder, class_names) for x in SPLITS}
        return Dataset(**sets)

    def labelled(self, data: SetSettings, class_names: tuple[str, ...]) -> ImageSet:
        """The training images with all that were split off them."""
        return self._images(self._is_labelled, Finder(data), class_names)

    def split(self, images: ImageSet) -> list[ImageSet]:
        """The test, calibration and training parts as they were, of the same images read anew."""
        places = collections.defaultdict(collections.deque)  # type: ignore[var-annotated]
        for row, example in enumerate(zip(images.hashes, images.classes(), strict=True)):
            places[example].append(row)
        own = self._where(self._is_labelled)
        examples = zip(own["md5"], own["label"], strict=True)
        rows = np.array([places[x].popleft() if places[x] else -1 for x in examples])
        if len(rows) != len(images) or (rows < 0).any():
            raise UserError(
                "The train data changed since this run began: something was added, removed, "
                "relabelled or edited. Put it back to resume, or use another --workdir."
            )
        parts = ("test", "unused"), ("calibration",), ("train",)
        return [images.take(rows[np.isin(own["split"], part)]) for part in parts]
