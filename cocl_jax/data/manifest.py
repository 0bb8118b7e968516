"""Which images have which role: the config's keys, what reading gives, and the stored table."""

import collections
import contextlib
import dataclasses
import functools
import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cocl_jax.data import boxes, contents, decoding, image_io
from cocl_jax.data.image_set import NOTHING, Files, ImageRef, ImageSet, MissingData, cropped
from cocl_jax.data.sources import corrections, names
from cocl_jax.data.sources.corrections import Correction
from cocl_jax.errors import UserError
from cocl_jax.support import buckets
from cocl_jax.support.keys import Use, key

_ROLES = "train", "test", "calibration", "outliers", "unlabeled", "validation", "validation_ood"
SPLITS = ("train", "test", "calibration", "unused", "outliers", "unlabeled")
_COLUMNS = ("path", "box", "label", "split", "split_off", "group", "group_name", "md5")


@dataclasses.dataclass(frozen=True)
class SetSettings:
    sources: names.Sources
    decoder: decoding.Decoder
    must_hold_out: bool = False  # or else the training images can be scored out of fold
    uses_outliers: bool = True
    seed: int = key(0, name=".seed")
    train: str = key("", Use.PATH)
    test: str = key("", Use.PATH)
    calibration: str = key("", Use.PATH)
    outliers: str = key("", Use.PATH)
    unlabeled: str = key("", Use.PATH)
    ood: str = key("", Use.PATH)
    validation: str = key("", Use.PATH | Use.MACHINE | Use.TRAINING)
    validation_ood: str = key("", Use.PATH | Use.MACHINE | Use.TRAINING)
    corrections: str = key("", Use.PATH)
    groups: str = key("")
    find_groups: bool = key(True)
    test_share: float = key(0.15, within=(0, 0.5))
    calibration_share: float = key(0.0, within=(0, 0.5))
    imbalance: float | None = key(None, within=(1, math.inf))
    max_outliers: int = key(0)
    paper_ood: str = key("", Use.FREE, name="eval.paper_ood")
    paper_test: str = key("", Use.PATH | Use.MACHINE, name="eval.paper_test")

    @functools.cached_property
    def corrected(self) -> dict[str, Correction]:
        return corrections.read(self.corrections, self.sources)

    @property
    def has_outliers(self) -> bool:
        return bool(self.outliers) or any(x.action == "outlier" for x in self.corrected.values())

    @property
    def by_role(self) -> dict[str, str]:
        """The sources that are named, apart from the OOD sets."""
        return {role: vars(self)[role] for role in _ROLES if vars(self)[role]}

    def is_the_papers(self, source: str) -> bool:
        """Whether it is one of the benchmark's own test sets."""
        papers = [self.paper_test, *self.sources.named(self.paper_ood).values()]
        return bool(source) and self.sources.absolute(source) in map(self.sources.absolute, papers)

    def absolute(self) -> dict[str, str]:
        """Values for the keys of `config.data` that mean the same from any working directory."""
        sources = self.sources
        pinned = {role: sources.absolute(source) for role, source in self.by_role.items()}
        ood = (f"{name}={sources.absolute(x)}" for name, x in sources.named(self.ood).items())
        pinned["corrections"] = sources.absolute(self.corrections)
        pinned["class_names"] = sources.absolute(sources.reading.class_names)
        return pinned | {"ood": ",".join(ood), "dir": buckets.absolute(sources.data_dir)}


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
    learnt: contents.Learnt | None = None  # if a model has been fitted on these images before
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

    def read(self, key: tuple[str, str]) -> image_io.Raw:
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

    def hashes(self, split: str) -> list[str]:
        return self.columns["md5"][self.columns["split"] == split].tolist()

    def _images(self, rows: np.ndarray, finder: Finder, class_names: tuple[str, ...]) -> ImageSet:
        own = {name: x[rows] for name, x in self.columns.items()}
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
        own = {name: x[self._is_labelled] for name, x in self.columns.items()}
        examples = zip(own["md5"], own["label"], strict=True)
        rows = np.array([places[x].popleft() if places[x] else -1 for x in examples])
        if len(rows) != len(images) or (rows < 0).any():
            raise UserError(
                "The train data changed since this run began: something was added, removed, "
                "relabelled or edited. Put it back to resume, or use another --workdir."
            )
        parts = ("test", "unused"), ("calibration",), ("train",)
        return [images.take(rows[np.isin(own["split"], part)]) for part in parts]
