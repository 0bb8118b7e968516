"""Prepares the built-in sets, and reads any image set that tensorflow-datasets has prepared."""

import contextlib
import io
import logging
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import requests
import tensorflow_datasets as tfds
from etils import epath
from tensorflow_datasets.core import visibility
from tensorflow_datasets.core.utils import gcs_utils

from cocl_jax.data import downloads
from cocl_jax.data.builders import BUILDERS, Builder
from cocl_jax.data.image_set import ImageSet, MissingData, Picture
from cocl_jax.data.pictures import Raw
from cocl_jax.errors import UserError, require_choice

_log = logging.getLogger(__name__)
_LOCAL_ONLY = tfds.download.DownloadConfig(try_download_gcs=False)


class _Records:
    def __init__(self, builder: Any, split: str) -> None:
        encoded = isinstance(builder.info.features["image"], tfds.features.Image)
        # Left encoded, so that our own threads and our one resize rule do the decoding.
        decoders = {"image": tfds.decode.SkipDecoding()} if encoded else None
        self.source = builder.as_data_source(split=split, decoders=decoders)
        self._identity = f"{builder.info.full_name}:{split}"
        self._lock = threading.Lock()  # the source opens its shards lazily

    def read(self, key: int) -> Raw:
        with self._lock:
            return self.source[key]["image"]

    def stamp(self, key: int) -> object:
        return self._identity, key


def _read(builder: Any, split: str, name: str) -> ImageSet:
    if "image" not in builder.info.features:
        raise UserError(f"{name} has no feature called `image`. Choose an image data set.")
    records = _Records(builder, split)
    rows = range(len(records.source))
    pictures = [Picture(f"{name}:{split}[{row}]", records, row) for row in rows]
    if "label" not in builder.info.features:
        return ImageSet.of(pictures)
    names = builder.info.features["label"].names
    examples = (records.source[row] for row in rows)
    labels, ids = zip(*((int(e["label"]), e.get("id", 0)) for e in examples), strict=True)
    images = ImageSet.of(
        pictures, [names[label] if label >= 0 else None for label in labels], names
    )
    # Stock CIFAR is shuffled as it is written. Its `id` restores the order that the cut needs.
    return images.take(np.argsort(ids, kind="stable"))


def _default_split(builder: Any, preferred: str) -> str:
    splits = list(builder.info.splits)
    return next((split for split in (preferred, "validation") if split in splits), splits[0])


def _stay_offline() -> None:
    gcs_utils._is_gcs_disabled = True
    visibility.set_availables([visibility.DatasetType.TFDS_PUBLIC])


@contextlib.contextmanager
def _fetched(name: str, data_dir: str, may_download: bool, scratch: Path) -> Iterator[Path]:
    """The set's verified file: the user's own copy, or a download that is not kept."""
    download = downloads.DOWNLOADS[name]
    by_hand = epath.Path(data_dir) / download.filename
    if by_hand.exists():
        if not downloads.is_intact(download, by_hand):
            raise MissingData(f"{by_hand} fails its checksum. Get it again from {download.url}.")
        local = "://" not in data_dir
        yield Path(by_hand if local else by_hand.copy(scratch / download.filename))
        return
    if not may_download:
        raise downloads.unavailable(name, data_dir, "is missing, and data.download is off")
    if not downloads.is_reachable(download):
        raise downloads.unavailable(name, data_dir, "is missing, and its host does not answer")
    _log.info("Downloading %s.", download.url)
    try:
        file = tfds.download.DownloadManager(download_dir=scratch).download(download.url)
    except (requests.RequestException, tfds.download.DownloadError):
        file = None
    if file is None or not downloads.is_intact(download, file):
        cause = "failed its checksum (a web page, or cut short), so nothing was kept"
        raise downloads.unavailable(name, data_dir, cause)
    yield Path(file)


def prepare(name: str, data_dir: str, may_download: bool) -> Builder:
    """Does nothing if the set is prepared. An interruption leaves nothing that looks prepared."""
    _stay_offline()
    root = epath.Path(data_dir) / "tfds"
    builder = BUILDERS[name](data_dir=root, file_format="array_record")
    if builder.is_prepared():
        return builder
    local = Path(tempfile.gettempdir() if "://" in data_dir else root)
    local.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(local / f".{name}.lock"):
        builder = BUILDERS[name](data_dir=root, file_format="array_record")
        if not builder.is_prepared():  # else another process has just done it
            for stale in local.glob(f".{name}-download-*"):
                epath.Path(stale).rmtree()
            with (
                tempfile.TemporaryDirectory(prefix=f".{name}-download-", dir=local) as scratch,
                _fetched(name, data_dir, may_download, Path(scratch)) as builder.file,
                contextlib.redirect_stdout(io.StringIO()),  # tfds prints what we have just logged
            ):
                _log.info("Converting %s.", name)
                builder.download_and_prepare(download_dir=scratch, download_config=_LOCAL_ONLY)
    return builder


def read_builtin(source: str, preferred_split: str, data_dir: str, may_download: bool) -> ImageSet:
    name, _, split = source.partition(":")
    builder = prepare(name, data_dir, may_download)
    split = split or _default_split(builder, preferred_split)
    require_choice(f"The split of {name}", split, builder.info.splits)
    return _read(builder, split, name)


def read_tfds(source: str, preferred_split: str, data_dir: str) -> ImageSet:
    """`NAME[:SPLIT]`, from `data.dir` or from tensorflow-datasets' own folder."""
    _stay_offline()
    name, _, split = source.partition(":")
    home = os.environ.get("TFDS_DATA_DIR", os.path.expanduser("~/tensorflow_datasets"))
    roots = [epath.Path(data_dir) / "tfds", epath.Path(data_dir), epath.Path(home)]
    found = [
        info.parent
        for root in roots
        for pattern in ("*/dataset_info.json", "*/*/dataset_info.json")
        for info in ((root / name).glob(pattern) if (root / name).is_dir() else ())
        if tfds.core.Version.is_valid(info.parent.name)
    ]
    if not found:
        raise MissingData(
            f"tfds:{name} is not prepared in {roots[0]} or {home}. Run: "
            f"tfds build {name} --file_format=array_record --data_dir={roots[0]}"
        )
    if len({folder.parent.name for folder in found}) > 1:
        raise UserError(f"tfds:{name} has several configs. Name one, as in tfds:{name}/CONFIG.")
    siblings = [folder for folder in found if folder.parent == found[0].parent]
    builder = tfds.builder_from_directory(max(siblings, key=lambda f: tfds.core.Version(f.name)))
    if builder.info.file_format not in tfds.core.FileFormat.with_random_access():
        raise UserError(
            f"tfds:{name} has no random access. Rebuild it with --file_format=array_record."
        )
    split = split or _default_split(builder, preferred_split)
    require_choice(f"The split of {name}", split.partition("[")[0], builder.info.splits)
    return _read(builder, split, f"tfds:{name}")
