"""Prepares the built-in sets, and reads any image set that tensorflow-datasets has prepared."""

import contextlib
import importlib.util
import io
import os
import shutil
import tarfile
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar

import filelock
import numpy as np
import scipy.io
import tensorflow_datasets as tfds
from etils import epath
from tensorflow_datasets.core import visibility
from tensorflow_datasets.core.utils import gcs_utils

from cocl_jax.data.image_io import Raw
from cocl_jax.data.image_set import ImageRef, ImageSet, MissingData
from cocl_jax.data.sources import cifar, downloads
from cocl_jax.errors import UserError, log, require_choice
from cocl_jax.support import buckets, cache

Example = dict[str, Any]
_SMALL_IMAGE = tfds.features.Tensor(shape=(32, 32, 3), dtype=np.uint8, encoding="bytes")
_INFO = "dataset_info.json"
gcs_utils._is_gcs_disabled = True  # or tensorflow-datasets would ask Google's servers
visibility.set_availables([visibility.DatasetType.TFDS_PUBLIC])
_LOCAL_ONLY = tfds.download.DownloadConfig(try_download_gcs=False)


class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Converts one verified file, keeping its order: the long-tailed cut depends on that."""

    VERSION = tfds.core.Version("1.0.0")
    image_feature: ClassVar[Any] = _SMALL_IMAGE
    num_classes: ClassVar[int] = 0

    file: Path  # set before `download_and_prepare`

    def _info(self) -> tfds.core.DatasetInfo:
        features = {"image": self.image_feature}
        if self.num_classes:
            features["label"] = tfds.features.ClassLabel(num_classes=self.num_classes)
        described = tfds.features.FeaturesDict(features)
        return tfds.core.DatasetInfo(builder=self, features=described, disable_shuffling=True)

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        return {name: self._generate_examples(split) for name, split in self.splits().items()}

    def _generate_examples(self, examples: Iterable[Example]) -> Iterator[tuple[int, Example]]:
        yield from enumerate(examples)

    def splits(self) -> dict[str, Iterable[Example]]:
        return {"train": ({"image": image} for image in np.load(self.file, mmap_mode="r"))}


class CoclRandom300k(Builder):
    """300K Random Images (Hendrycks et al.)."""


class CoclCifar10(Builder):
    """CIFAR-10 (Krizhevsky, 2009)."""

    num_classes = 10

    def splits(self) -> dict[str, Iterable[Example]]:
        try:
            files = {path.name: x for path, x in _members(self.file)}
            self.info.features["label"].names, splits = cifar.read(files, self.num_classes)
        except Exception as error:  # a damaged file can make a parser raise nearly anything
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise UserError(
                f"{self.file} is not a whole CIFAR-{self.num_classes} ({cause}). Get it again, or "
                "move it out of data.dir so that the official file is downloaded."
            ) from error
        return {
            name: ({"image": x, "label": int(y)} for x, y in zip(*split, strict=True))
            for name, split in splits.items()
        }


class CoclCifar100(CoclCifar10):
    """CIFAR-100 (Krizhevsky, 2009)."""

    num_classes = 100


class CoclSvhn(Builder):
    """The test split of SVHN (Netzer et al., 2011), as unlabelled images."""

    def splits(self) -> dict[str, Iterable[Example]]:
        images = scipy.io.loadmat(self.file)["X"].transpose(3, 0, 1, 2)
        return {"test": ({"image": image} for image in images)}


class CoclDtd(Builder):
    """All of the Describable Textures Dataset (Cimpoi et al., 2014), as unlabelled images."""

    image_feature = tfds.features.Image()

    def splits(self) -> dict[str, Iterable[Example]]:
        photos = (x for p, x in _members(self.file) if "images" in p.parts and p.suffix == ".jpg")
        return {"test": ({"image": io.BytesIO(x)} for x in photos)}


def _members(file: Path) -> Iterator[tuple[PurePosixPath, bytes]]:
    if file.is_dir():
        found = [path for path in file.rglob("*") if path.is_file() and ".git" not in path.parts]
        yield from ((PurePosixPath(path), path.read_bytes()) for path in found)
        return
    with tarfile.open(file) as archive:
        for member in archive:
            if member.isfile() and (stream := archive.extractfile(member)):
                yield PurePosixPath(member.name), stream.read()


_SETS = CoclCifar10, CoclCifar100, CoclRandom300k, CoclDtd, CoclSvhn
BUILDERS = {kind.name.removeprefix("cocl_"): kind for kind in _SETS}


class _Records:
    def __init__(self, builder: Any, split: str) -> None:
        encoded = isinstance(builder.info.features["image"], tfds.features.Image)
        # Left encoded, so that our own threads and our one resize rule do the decoding.
        decoders = {"image": tfds.decode.SkipDecoding()} if encoded else None
        if not importlib.util.find_spec("array_record"):
            raise UserError(
                "Built-in and tfds sets need array_record, which has no build for Windows. Use "
                "WSL, or give the images as a folder."
            )
        self.source = builder.as_data_source(split=split, decoders=decoders)
        self.identity = f"{builder.info.full_name}:{split}"
        self._lock = threading.Lock()  # the source opens its shards lazily

    def read(self, key: int) -> Raw:
        with self._lock:
            return self.source[key]["image"]


def read(builder: Any, name: str, split: str, preferred: str) -> ImageSet:
    splits = [*builder.info.splits]
    split = split or next((x for x in (preferred, "validation") if x in splits), splits[0])
    require_choice(f"The split of {name}", split.partition("[")[0], splits)
    if "image" not in builder.info.features:
        raise UserError(f"{name} has no feature called `image`. Choose an image data set.")
    records = _Records(builder, split)
    rows = range(len(records.source))
    refs = [ImageRef(f"{name}:{split}[{row}]", records, row) for row in rows]
    if "label" not in builder.info.features:
        return ImageSet.of(refs)
    names = builder.info.features["label"].names
    examples = (records.source[row] for row in rows)
    labels, ids = zip(*((int(e["label"]), e.get("id", 0)) for e in examples), strict=True)
    images = ImageSet.of(refs, [names[label] if label >= 0 else None for label in labels], names)
    # Stock CIFAR is shuffled as it is written. Its `id` restores the order that the cut needs.
    return images.take(np.argsort(ids, kind="stable"))


def _own_copy(name: str, data_dir: str) -> Path | None:
    """The official file in `data.dir`, or CIFAR in another form there."""
    download, folder = downloads.DOWNLOADS[name], epath.Path(data_dir)
    if (official := folder / download.filename).exists():
        if not downloads.is_intact(download, file := buckets.on_disk(official)):
            raise MissingData(f"{official} fails its checksum. Get it again from {download.url}.")
        return file
    for path in (x for pattern in cifar.COPIES.get(name, ()) for x in folder.glob(pattern)):
        inside = (x.name for pattern in ("*", "*/*") for x in path.glob(pattern))
        if path.name.endswith(".tar.gz") or any(x.endswith(cifar.MARKS) for x in inside):
            return buckets.on_disk(path)
    return None


def _convert(name: str, data_dir: str, may_download: bool, root: Path) -> Builder:
    """Prepares the set below `root`, on this machine's disk."""
    builder = BUILDERS[name](data_dir=root, file_format="array_record")
    partial = root / f".{name}.download"
    if not (file := _own_copy(name, data_dir)):
        if not may_download:
            raise downloads.unavailable(name, data_dir, "is missing, and data.download is off")
        log.info("Downloading %s.", downloads.DOWNLOADS[name].url)
        downloads.fetch(name, partial, data_dir)
    builder.file = file or partial
    log.info("Converting %s.", file or name)
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.redirect_stdout(io.StringIO()),  # tfds prints what we have just logged
    ):
        builder.download_and_prepare(download_dir=scratch, download_config=_LOCAL_ONLY)
    partial.unlink(missing_ok=True)
    return builder


def _upload(folder: Path, place: epath.Path) -> None:
    """array_record writes only to a disk. The file that marks a set as prepared goes last."""
    log.info("Uploading to %s.", place)
    for file in sorted(folder.iterdir(), key=lambda file: file.name == _INFO):
        buckets.filesystem(place).put_file(str(file), str(place / file.name))
    shutil.rmtree(folder)


def prepare(name: str, data_dir: str, may_download: bool) -> Any:
    """Does nothing if the set is prepared. An interruption leaves nothing that looks prepared."""
    is_remote, kind = buckets.is_remote(data_dir), BUILDERS[name]
    place = epath.Path(data_dir) / "tfds" / kind.name / str(kind.VERSION)
    if not (place / _INFO).exists():
        root = cache.cache_folder("tfds") if is_remote else Path(data_dir) / "tfds"
        root.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(root / f".{name}.lock"):
            if not (place / _INFO).exists():  # else another process has just done it
                builder = _convert(name, data_dir, may_download, root)
                if is_remote:
                    _upload(Path(builder.data_dir), place)
    # From a bucket, each image would be a request of its own.
    return tfds.builder_from_directory(buckets.on_disk(place))


def read_tfds(source: str, preferred_split: str, data_dir: str) -> ImageSet:
    """`NAME[:SPLIT]`, from `data.dir` or from tensorflow-datasets' own folder."""
    name, _, split = source.partition(":")
    home = os.environ.get("TFDS_DATA_DIR", os.path.expanduser("~/tensorflow_datasets"))
    roots = [epath.Path(data_dir) / "tfds", epath.Path(data_dir), epath.Path(home)]
    infos = (
        x for root in roots for at in ("*", "*/*") for x in (root / name).glob(f"{at}/{_INFO}")
    )
    found = [info.parent for info in infos if tfds.core.Version.is_valid(info.parent.name)]
    if not found:
        raise MissingData(
            f"tfds:{name} is not prepared in {roots[0]} or {home}. Run: "
            f"tfds build {name} --file_format=array_record --data_dir={roots[0]}"
        )
    if len({folder.parent.name for folder in found}) > 1:
        raise UserError(f"tfds:{name} has several configs. Name one, as in tfds:{name}/CONFIG.")
    siblings = [folder for folder in found if folder.parent == found[0].parent]
    newest = max(siblings, key=lambda folder: tfds.core.Version(folder.name))
    builder = tfds.builder_from_directory(buckets.on_disk(newest))
    if builder.info.file_format not in tfds.core.FileFormat.with_random_access():
        raise UserError(f"Rebuild tfds:{name} with --file_format=array_record, for random access.")
    return read(builder, f"tfds:{name}", split, preferred_split)
