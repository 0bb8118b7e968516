"""Where the built-in sets are published, and how a copy is checked."""

import hashlib
from typing import NamedTuple

import requests
from etils import epath

from cocl_jax.data.image_set import MissingData


class Download(NamedTuple):
    url: str
    algorithm: str
    checksum: str

    @property
    def filename(self) -> str:
        return self.url.rpartition("/")[2]


DOWNLOADS = {
    "cifar10": Download(
        "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
        "sha256",
        "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
    ),
    "cifar100": Download(
        "https://www.cs.toronto.edu/~kriz/cifar-100-binary.tar.gz",
        "sha256",
        "58a81ae192c23a4be8b1804d68e518ed807d710a4eb253b1f2a199162a40d8ec",
    ),
    "random300k": Download(
        "https://people.eecs.berkeley.edu/~hendrycks/300K_random_images.npy",
        "md5",
        "64ca64357de98351f28454274a112dc3",
    ),
    "dtd": Download(
        "https://www.robots.ox.ac.uk/~vgg/data/dtd/download/dtd-r1.0.1.tar.gz",
        "sha256",
        "e42855a52a4950a3b59612834602aa253914755c95b0cff9ead6d07395f8e205",
    ),
    "svhn": Download(
        "http://ufldl.stanford.edu/housenumbers/test_32x32.mat",
        "sha256",
        "cdce80dfb2a2c4c6160906d0bd7c68ec5a99d7ca4831afa54f09182025b6a75b",
    ),
}

# Sets that cannot be fetched by a program, by a part of the paths that the configs give them.
_BY_HAND = {
    "scood/": "Download SC-OOD from the links at github.com/Jingkang50/ICCV21_SCOOD, and unpack "
    "its images/ and imglist/ into {dir}/scood/.",
    "ImageNet_LT_": "Put ILSVRC2012's train/ and val/ (image-net.org) and the ImageNet_LT_*.txt "
    "lists (github.com/zhmiao/OpenLongTailRecognition-OLTR) into {dir}/imagenet/.",
    "imagenet10k/": "Put the ImageNet-10k class folders (image-net.org) into {dir}/imagenet10k/, "
    "and save the list from github.com/mala-lab/COCL under this name.",
}


def by_hand(path: str, data_dir: str) -> str | None:
    """How to get the benchmark file at `path`, if it is one."""
    return next((how.format(dir=data_dir) for part, how in _BY_HAND.items() if part in path), None)


def unavailable(name: str, data_dir: str, cause: str) -> MissingData:
    download = DOWNLOADS[name]
    return MissingData(
        f"{name} {cause}. Get {download.url} and save it as {data_dir}/{download.filename}."
    )


def is_reachable(download: Download) -> bool:
    """One quick try, because tfds would go on trying for minutes on a machine with no network."""
    try:
        with requests.get(download.url, stream=True, timeout=20) as response:
            return response.ok
    except requests.RequestException:
        return False


def is_intact(download: Download, file: epath.Path) -> bool:
    digest = hashlib.new(download.algorithm, usedforsecurity=False)
    with file.open("rb") as stream:
        while block := stream.read(2**20):
            digest.update(block)  # type: ignore[arg-type]
    return digest.hexdigest() == download.checksum
