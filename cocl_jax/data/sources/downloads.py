"""Where the built-in sets are published, and how a copy is fetched and checked."""

import tomllib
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


_PUBLISHED = tomllib.loads(Path(__file__).with_name("published.toml").read_text("utf-8"))
DOWNLOADS = {name: Download(**x) for name, x in _PUBLISHED["downloads"].items()}


def by_hand(path: str, data_dir: str) -> str:
    """How to get the benchmark file at `path`, if it is one."""
    found = (how for part, how in _PUBLISHED["by_hand"].items() if part in path)
    return next(found, "").format(dir=data_dir)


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
