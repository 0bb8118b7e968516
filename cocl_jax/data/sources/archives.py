"""Images inside tar and zip archives. No member is ever written under its own name."""

import bz2
import gzip
import itertools
import lzma
import posixpath
import shutil
import tarfile
import tempfile
import threading
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from cocl_jax.data import limits
from cocl_jax.data.image_set import ImageRef, Store
from cocl_jax.data.sources import trees
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import cache

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_LONGEST_READ = 2**24


class _ShortReads:
    """tarfile would read a header whole, however long it claims to be."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell, self.seekable = file, file.seek, file.tell, file.seekable

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LONGEST_READ:
            raise tarfile.ReadError("a header is too long")
        return self._file.read(size)


class _Spans:
    """Reads (offset, size) spans of one open file."""

    def __init__(self, file: IO[bytes], archive: Path) -> None:
        self._file, self._lock, self._version = file, threading.Lock(), cache.version_of(archive)
        weakref.finalize(self, file.close)

    def read(self, key: tuple[int, int]) -> bytes:
        with self._lock:
            self._file.seek(key[0])
            return self._file.read(key[1])

    def version(self, key: tuple[int, int]) -> object:
        return self._version, key


class _Zip:
    def __init__(self, path: Path) -> None:
        self.archive, self._version = zipfile.ZipFile(path), cache.version_of(path)

    def read(self, key: zipfile.ZipInfo) -> bytes:
        return self.archive.read(key)

    def version(self, key: zipfile.ZipInfo) -> object:
        return self._version, key.header_offset


class _Index:
    """Collects an archive's images, and refuses it at the first member that breaks a limit."""

    def __init__(self, path: Path) -> None:
        self._path, self._room, self._used = path, limits.room_to_unpack(path), 0
        self.entries: list[tuple[trees.Parts, Any]] = []

    def image_parts(self, name: str, size: int) -> trees.Parts | None:
        member = PurePosixPath(name.replace("\\", "/"))
        if member.is_absolute() or ".." in member.parts:
            raise UserError(
                f"{self._path} holds {name!r}, which points outside the archive. "
                "Pack it again with relative names."
            )
        if len(member.parts) > limits.DEPTH:
            raise UserError(f"Flatten {self._path}: it is nested over {limits.DEPTH} deep.")
        self._used += size + len(name) + tarfile.BLOCKSIZE  # empty members cost something too
        if size > limits.FILE_BYTES or self._used > self._room:
            raise UserError(
                f"{self._path} unpacks past the size limit at {name!r} (1 GB a file, "
                f"{self._room / 2**30:.0f} GB in all). If you trust it, unpack it yourself."
            )
        return member.parts if member.parts and trees.is_wanted(member.parts) else None

    def listing(self, store: Store) -> trees.Listing:
        entries = sorted(self.entries, key=lambda entry: entry[0])
        name = str(self._path)
        if twice := [a[0] for a, b in itertools.pairwise(entries) if a[0] == b[0]]:
            raise UserError(f"{name} holds {'/'.join(twice[0])} twice. Pack it again.")
        files = [(parts, ImageRef("/".join([name, *parts]), store, key)) for parts, key in entries]
        return trees.Listing.of(name, files)


def _read_zip(path: Path) -> trees.Listing:
    index, store = _Index(path), _Zip(path)
    for member in store.archive.infolist():
        parts = index.image_parts(member.filename, member.file_size)
        if parts and not member.is_dir():
            index.entries.append((parts, member))
    return index.listing(store)


def _read_tar(path: Path) -> trees.Listing:
    with path.open("rb") as packed:
        magic = packed.read(8)
    codec = next((x for start, x in _DECOMPRESSORS.items() if magic.startswith(start)), None)
    # A compressed tar cannot be read out of order, so its images go to one nameless file.
    file = tempfile.TemporaryFile() if codec else path.open("rb")  # noqa: SIM115
    index, store, spans, links = _Index(path), _Spans(file, path), {}, {}
    with codec.open(path) if codec else path.open("rb") as stream:
        archive: Any = tarfile.TarFile(fileobj=_ShortReads(stream))  # type: ignore[arg-type]
        while member := archive.next():
            archive.members.clear()  # it would remember every header
            parts = index.image_parts(member.name, member.size)
            if parts and member.isfile():
                span = file.tell() if codec else member.offset_data, member.size
                spans["/".join(parts)] = span
                index.entries.append((parts, span))
                if codec and trees.is_read(parts):
                    shutil.copyfileobj(archive.extractfile(member), file)
            elif parts and trees.is_read(parts) and (member.islnk() or member.issym()):
                folder = posixpath.dirname(member.name) if member.issym() else ""
                links[parts] = posixpath.normpath(posixpath.join(folder, member.linkname))
    file.flush()
    index.entries += [(parts, spans[target]) for parts, target in links.items() if target in spans]
    if lost := ["/".join(parts) for parts, target in links.items() if target not in spans]:
        message = "%d links in %s lead to no image in it, and are left out: %s. Pack with tar -h."
        log.warning(message, len(lost), path, some(lost))
    return index.listing(store)


def list_archive(path: Path) -> trees.Listing:
    damage = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)
    try:
        return _read_zip(path) if path.suffix.lower() == ".zip" else _read_tar(path)
    except (*damage, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault; gzip and bz2 give theirs no number
            raise
        raise UserError(f"{path} is cut short or not an archive. Copy or pack it again.") from error
