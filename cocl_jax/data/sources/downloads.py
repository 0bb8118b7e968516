"""Where the built-in sets are published, and how a copy is fetched and checked."""

from pathlib import Path
from typing import NamedTuple

from cocl_jax.data.image_set import MissingData
from cocl_jax.support import cache

_CHUNK = 2**16  # a cut connection loses the chunk under way, and the default is 10 MB
_PAST_THE_END = 416  # the status for resuming a file that is already as long as the host's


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
    "with the two *_picture.txt lists from github.com/mala-lab/COCL beside them.",
}


def by_hand(path: str, data_dir: str) -> str | None:
    """How to get the benchmark file at `path`, if it is one."""
    return next((how.format(dir=data_dir) for part, how in _BY_HAND.items() if part in path), None)


def unavailable(name: str, data_dir: str, cause: str) -> MissingData:
    download = DOWNLOADS[name]
    remedy = f"Get {download.url} and save it as {data_dir}/{download.filename}."
    return MissingData(f"{name} {cause}. {remedy}")


def is_intact(download: Download, file: Path) -> bool:
    return cache.digest_of(file, download.algorithm) == download.checksum


def fetch(name: str, partial: Path, data_dir: str) -> None:
    """Downloads a set into `partial`, going on from what an earlier try left there."""
    # The hub's downloader takes any address. It has a timeout, retries, resuming and a bar.
    from huggingface_hub import constants
    from huggingface_hub.file_download import http_get

    download, had = DOWNLOADS[name], partial.stat().st_size if partial.exists() else 0
    if had and is_intact(download, partial):
        return
    constants.DOWNLOAD_CHUNK_SIZE = _CHUNK
    try:
        with partial.open("ab") as file:
            http_get(download.url, file, resume_size=had, displayed_filename=download.filename)
    except Exception as error:  # its HTTP library raises many kinds
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status != _PAST_THE_END:
            reason = f"HTTP {status}" if status else str(error).partition("\n")[0] or repr(error)
            kept = partial.stat().st_size if partial.exists() else 0
            later = f"; the same command resumes after the {kept:,} bytes that came" if kept else ""
            cause = f"could not be downloaded ({reason}){later}"
            raise unavailable(name, data_dir, cause) from error
    if not is_intact(download, partial):
        partial.unlink()
        cause = "failed its checksum (a web page, or another file), so nothing was kept"
        raise unavailable(name, data_dir, cause)
