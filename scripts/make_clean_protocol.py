"""Cuts the clean protocol of docs/results.md from the stand-in archives, into FOLDER/clean.

python scripts/make_clean_protocol.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from cocl_jax.data.decoding import Decoder
from cocl_jax.data.image_set import ImageSet
from cocl_jax.data.sources.names import Sources

TUNING_FRACTION = 0.3


def is_for_tuning(labels: np.ndarray) -> np.ndarray:
    """Marks the first images of each class."""
    marks = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        marks[rows[: round(TUNING_FRACTION * len(rows))]] = True
    return marks


def write(images: ImageSet, file: Path) -> None:
    decoder = Decoder(32, "squash", 0)
    pixels = np.stack([decoder.resized(ref.read()) for ref in images.refs])
    np.savez(file, images=pixels, labels=np.array(images.classes()))


def main(folder: str) -> None:
    sources, target = Sources(folder), Path(folder, "clean")
    known, other = sources.open("cifar10_test.tar.gz"), sources.open("cifar100_test.tar.gz")
    pool = sources.open("cifar100_train_lt100.tar.gz,cifar100_train_lt50_extra.tar.gz", "train")
    target.mkdir(exist_ok=True)
    write(pool.take(np.isin(pool.classes(), other.class_names[::2])), target / "outliers.npz")
    for name, images in (("known", known), ("near", other.take(other.labels % 2 == 1))):
        marks = is_for_tuning(images.labels)
        write(images.take(marks), target / f"{name}_tuning.npz")
        write(images.take(~marks), target / f"{name}_test.npz")


if __name__ == "__main__":
    main(*sys.argv[1:])
