"""Fetches only the wanted tensors of a safetensors file on the hub, by their byte ranges."""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

from cocl_jax.support import private, progress

_MEGABYTES = 8192
_BLOCK = 2**25  # a request that fails is repeated for so much


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def copy_tensors(read: Callable[[int, int], bytes], out: IO[bytes], unwanted: str) -> None:
    """`read(start, stop)` gives the original's bytes. Names that start with `unwanted` stay out."""
    body = 8 + int.from_bytes(read(0, 8), "little")
    header = json.loads(read(8, body))
    kept = {k: x for k, x in header.items() if not k.startswith((unwanted, "__metadata__"))}
    spans: list[list[int]] = []
    size = 0
    for entry in sorted(kept.values(), key=lambda x: x["data_offsets"]):
        start, stop = entry["data_offsets"]
        if spans and spans[-1][1] == start:
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
        entry["data_offsets"] = size, (size := size + stop - start)
    text = json.dumps(kept).encode()
    text += b" " * (-len(text) % 8)
    out.write(len(text).to_bytes(8, "little") + text)
    with progress.bar("Downloading", size // 2**20, " MB") as bar:
        for start, stop in spans:
            for first in range(start, stop, _BLOCK):
                bar.update(out.write(read(body + first, body + min(first + _BLOCK, stop))) // 2**20)


def _reader(url: str) -> Callable[[int, int], bytes]:
    from huggingface_hub import utils

    def read(start: int, stop: int) -> bytes:
        headers = utils.build_hf_headers() | {"Range": f"bytes={start}-{stop - 1}"}
        response = utils.http_backoff("GET", url, headers=headers, timeout=60)
        utils.hf_raise_for_status(response)
        if len(response.content) != stop - start:
            raise ValueError("the server did not send the part of the file that was asked for")
        return response.content

    return read


def fetch(repository: str, revision: str, name: str, unwanted: str, may_download: bool) -> str:
    """A file in this user's cache. It is named by its source, its commit and its own SHA-256."""
    import huggingface_hub as hub

    folder = private.cache_folder("weights")
    source = hashlib.sha256(ascii((repository, revision, name, unwanted)).encode()).hexdigest()[:16]
    is_online = may_download and not hub.is_offline_mode()
    commit = revision if len(revision) == 40 else "*"
    if is_online and commit == "*":
        url = hub.hf_hub_url(repository, name, revision=revision or None)
        commit = str(hub.get_hf_file_metadata(url).commit_hash)
    for file in sorted(folder.glob(f"{source}-{commit}-*"), key=os.path.getmtime, reverse=True):
        if file.name.endswith(_digest(file)):
            return str(file)
        file.unlink()
    if not is_online:
        raise FileNotFoundError(name)
    private.prune(folder, _MEGABYTES)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        with (partial := Path(scratch, name)).open("wb") as out:
            copy_tensors(_reader(hub.hf_hub_url(repository, name, revision=commit)), out, unwanted)
        return str(partial.replace(folder / f"{source}-{commit}-{_digest(partial)}"))
