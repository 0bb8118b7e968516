"""Pictures inside tar and zip archives. No member is ever written under its own name."""

import gzip
import lzma
import os
import shutil
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cocl_jax.data import trees
from cocl_jax.data.image_set import ImageSet, Picture, Store
from cocl_jax.errors import UserError

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
MAX_UNPACKED_BYTES = 256 * 2**30
MAX_MEMBER_BYTES = 2**30
# Pictures hardly compress, so a large archive that swells this much holds something else.
MAX_SWELLING = 100


class _Spans:
    """Reads (offset, size) spans of one open file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._descriptor = file.fileno()
        weakref.finalize(self, file.close)

    def read(self, key: tuple[int, int]) -> bytes:
        return os.pread(self._descriptor, key[1], key[0])

    def stamp(self, key: tuple[int, int]) -> object:
        return key[1]


class _Zip:
    def __init__(self, path: Path) -> None:
        self.archive = zipfile.ZipFile(path)

    def read(self, key: zipfile.ZipInfo) -> bytes:
        return self.archive.read(key)

    def stamp(self, key: zipfile.ZipInfo) -> object:
        return key.CRC


class _Index:
    """Collects an archive's pictures, and refuses it at the first member that breaks a limit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._room = min(
            MAX_UNPACKED_BYTES, max(MAX_MEMBER_BYTES, MAX_SWELLING * path.stat().st_size)
        )
        self._used = 0
        self.entries: list[tuple[trees.Parts, Any]] = []

    def picture_parts(self, name: str, size: int) -> trees.Parts | None:
        member = PurePosixPath(name.replace("\\", "/"))
        if member.is_absolute() or ".." in member.parts:
            raise UserError(
                f"{self._path} holds {name!r}, which points outside the archive. "
                "Pack it again with relative names."
            )
        self._used += size
        if size > MAX_MEMBER_BYTES or self._used > self._room:
            raise UserError(
                f"{self._path} unpacks past the size limit at {name!r} (1 GB a file, "
                f"{self._room / 2**30:.0f} GB in all). If you trust it, unpack it yourself."
            )
        return member.parts if member.parts and trees.is_picture(member.parts) else None

    def image_set(self, store: Store) -> ImageSet:
        entries = sorted(self.entries, key=lambda entry: entry[0])
        pictures = [Picture("/".join([str(self._path), *p]), store, key) for p, key in entries]
        return trees.label_by_folder([parts for parts, _ in entries], pictures)


def _read_zip(path: Path) -> ImageSet:
    index, store = _Index(path), _Zip(path)
    for member in store.archive.infolist():
        parts = index.picture_parts(member.filename, member.file_size)
        if parts and not member.is_dir():
            index.entries.append((parts, member))
    return index.image_set(store)


def _read_tar(path: Path) -> ImageSet:
    index = _Index(path)
    with tarfile.open(path) as archive:
        # A compressed tar cannot be read out of order, so its pictures go to one nameless file.
        compressed = not hasattr(archive.fileobj, "raw")
        file = tempfile.TemporaryFile() if compressed else path.open("rb")  # noqa: SIM115
        store = _Spans(file)
        for member in archive:
            parts = index.picture_parts(member.name, member.size)
            if parts and member.isfile():
                offset = file.tell() if compressed else member.offset_data
                if compressed and (content := archive.extractfile(member)):
                    shutil.copyfileobj(content, file)
                index.entries.append((parts, (offset, member.size)))
        file.flush()
    return index.image_set(store)


def read_archive(path: Path) -> ImageSet:
    damage = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error)
    try:
        return _read_zip(path) if path.suffix.lower() == ".zip" else _read_tar(path)
    except (*damage, EOFError) as error:
        raise UserError(f"{path} is cut short or not an archive. Copy or pack it again.") from error
