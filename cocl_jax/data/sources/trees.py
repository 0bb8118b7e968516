"""The images and tables of a folder or an archive."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cocl_jax.data import image_io, limits
from cocl_jax.data.image_set import Files, ImageRef, ImageSet
from cocl_jax.data.sources import tables
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import buckets

Parts = tuple[str, ...]
_CLASS_NAMES = (".yaml", ".yml", ".names", ".labels")  # YOLO's
_ANNOTATIONS = {"labels", "annotations", "Annotations"}
_NO_IMAGE = re.compile(
    r".*\.(db|ini|md|rst|py|ipynb|sh|log|html?|docx?|toml|cfg|cache|lock|url|lnk|xmp|aae|[tjp]fw)"
    r"|readme|licen[cs]e|copying|notice|makefile|icon\r",
    re.IGNORECASE,
)


def _is_clutter(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def is_image(parts: Parts) -> bool:
    return parts[-1].lower().endswith(image_io.SUFFIXES)


def _is_table(parts: Parts) -> bool:
    return parts[-1].lower().endswith((*tables.SUFFIXES, ".parquet", *_CLASS_NAMES))


def is_read(parts: Parts) -> bool:
    return is_image(parts) or _is_table(parts)


def is_wanted(parts: Parts) -> bool:
    """Whether it is or may be an image, or may give images their classes."""
    return not (any(map(_is_clutter, parts)) or _NO_IMAGE.fullmatch(parts[-1]))


def note_on(others: Sequence[str]) -> str:
    return (
        f"{len(others)} files are of no type that is read, and are left out: {some(others, 5)}. "
        "If they are images, convert them to PNG, TIFF or JPEG, or unpack them."
    )


class Listing(NamedTuple):
    name: str
    images: list[tuple[Parts, ImageRef]]  # in order of name
    tables: list[tuple[Parts, ImageRef]]
    others: list[tuple[Parts, ImageRef]]  # such as archives, raw photos and videos

    @classmethod
    def of(cls, name: str, files: Sequence[tuple[Parts, ImageRef]]) -> "Listing":
        listing = cls(name, [], [], [])
        for file in files:
            kind = "images" if is_image(file[0]) else "tables" if _is_table(file[0]) else "others"
            getattr(listing, kind).append(file)
        return listing

    @property
    def notes(self) -> list[str]:
        return [note_on(["/".join(parts) for parts, _ in self.others])] if self.others else []

    def by_folder(self) -> ImageSet:
        """Every image, with its first folder below the wrappers as its class."""
        depth = wrapping([parts for parts, _ in self.images])
        classes = [p[depth] if len(p) > depth + 1 else None for p, _ in self.images]
        return ImageSet.of([ref for _, ref in self.images], classes).noting(*self.notes)


def wrapping(paths: Sequence[Parts]) -> int:
    """How many folders merely wrap the whole set."""
    depth, shortest = 0, min(map(len, paths), default=0)
    while shortest > depth + 2 and len({parts[depth] for parts in paths}) == 1:
        depth += 1
    return depth


def walk(
    folder: str, parts: Parts = (), above: Parts = (), visits: Counter[str] | None = None
) -> Iterator[Parts]:
    """The wanted files in order of name, through symbolic links but not round them."""
    real, visits = os.path.realpath(folder), Counter() if visits is None else visits
    if real in above:
        return
    visits[real] += 1
    if len(parts) > limits.DEPTH or visits[real] > limits.LINKS_TO_A_FOLDER:
        raise UserError(
            f"{above[0]} has folders nested more than {limits.DEPTH} deep, or links that reach one "
            f"folder more than {limits.LINKS_TO_A_FOLDER} times, at {parts[0]}. Flatten it."
        )
    names, folders = [], set()  # and not the entries, which take five times the memory
    with os.scandir(folder) as listing:
        for entry in (x for x in listing if not _is_clutter(x.name)):
            try:
                folders |= {entry.name} if entry.is_dir() else set()
                names.append(entry.name)
            except OSError as error:
                log.warning("%s is left out: %s.", entry.path, error.strerror)
    for name in sorted(names):
        if name in folders:
            yield from walk(os.path.join(folder, name), (*parts, name), (*above, real), visits)
        elif is_wanted((name,)):
            yield (*parts, name)


def list_folder(folder: str, quiet: bool = False) -> Listing:
    files = Files()
    if buckets.is_remote(folder):
        below = (tuple(x.removeprefix(f"{folder}/").split("/")) for x in files.listing(folder))
        names = {parts: "/".join([folder, *parts]) for parts in sorted(filter(is_wanted, below))}
    else:
        names = {parts: os.path.join(folder, *parts) for parts in walk(folder)}
    listing = Listing.of(folder, [(parts, ImageRef(x, files, x)) for parts, x in names.items()])
    if listing.images and not (quiet or buckets.is_remote(folder)):
        folders = {x.name for x in Path(folder).iterdir() if os.path.isdir(x)} - _ANNOTATIONS
        empty = folders - {parts[0] for parts, _ in listing.images}
        if named := some(sorted(x for x in empty if not _is_clutter(x)), 10):
            log.warning("Left out of %s, since they hold no images: %s.", folder, named)
    return listing
