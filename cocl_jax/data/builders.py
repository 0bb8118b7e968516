"""tfds builders for the paper's sets. Unlike the stock ones, they need no TensorFlow."""

import io
import itertools
import tarfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, ClassVar

import numpy as np
import scipy.io
import tensorflow_datasets as tfds

Example = dict[str, Any]
_SMALL_PICTURE = tfds.features.Tensor(shape=(32, 32, 3), dtype=np.uint8, encoding="bytes")


class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Converts one verified file, keeping its order: the long-tailed cut depends on that."""

    VERSION = tfds.core.Version("1.0.0")
    image_feature: ClassVar[Any] = _SMALL_PICTURE
    num_classes: ClassVar[int] = 0

    file: Path  # set before `download_and_prepare`

    def _info(self) -> tfds.core.DatasetInfo:
        features = {"image": self.image_feature}
        if self.num_classes:
            features["label"] = tfds.features.ClassLabel(num_classes=self.num_classes)
        return tfds.core.DatasetInfo(
            builder=self, features=tfds.features.FeaturesDict(features), disable_shuffling=True
        )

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
    names_file = "batches.meta.txt"
    label_bytes = 1  # CIFAR-100 has a coarse label before the fine one
    split_files: ClassVar = {
        "train": [f"data_batch_{number}.bin" for number in range(1, 6)],
        "test": ["test_batch.bin"],
    }

    def splits(self) -> dict[str, Iterable[Example]]:
        files = {path.name: content for path, content in _members(self.file)}
        self.info.features["label"].names = files[self.names_file].decode().split()
        return {
            split: itertools.chain.from_iterable(self._records(files[name]) for name in names)
            for split, names in self.split_files.items()
        }

    def _records(self, content: bytes) -> Iterator[Example]:
        for record in np.frombuffer(content, np.uint8).reshape(-1, self.label_bytes + 3072):
            image = record[self.label_bytes :].reshape(3, 32, 32).transpose(1, 2, 0)
            yield {"image": image, "label": int(record[self.label_bytes - 1])}


class CoclCifar100(CoclCifar10):
    """CIFAR-100 (Krizhevsky, 2009)."""

    num_classes = 100
    names_file = "fine_label_names.txt"
    label_bytes = 2
    split_files: ClassVar = {"train": ["train.bin"], "test": ["test.bin"]}


class CoclSvhn(Builder):
    """The test split of SVHN (Netzer et al., 2011), as unlabelled pictures."""

    def splits(self) -> dict[str, Iterable[Example]]:
        images = scipy.io.loadmat(self.file)["X"].transpose(3, 0, 1, 2)
        return {"test": ({"image": image} for image in images)}


class CoclDtd(Builder):
    """All of the Describable Textures Dataset (Cimpoi et al., 2014), as unlabelled pictures."""

    image_feature = tfds.features.Image()

    def splits(self) -> dict[str, Iterable[Example]]:
        examples = (
            {"image": io.BytesIO(content)}
            for path, content in _members(self.file)
            if "images" in path.parts and path.suffix == ".jpg"
        )
        return {"test": examples}


def _members(file: Path) -> Iterator[tuple[PurePosixPath, bytes]]:
    with tarfile.open(file) as archive:
        for member in archive:
            if member.isfile() and (stream := archive.extractfile(member)):
                yield PurePosixPath(member.name), stream.read()


BUILDERS: dict[str, type[Builder]] = {
    "cifar10": CoclCifar10,
    "cifar100": CoclCifar100,
    "random300k": CoclRandom300k,
    "dtd": CoclDtd,
    "svhn": CoclSvhn,
}
