"""Sources: the one kind of string that names images, wherever images are wanted."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

from etils import epath

from cocl_jax.data import boxes, image_io, limits
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, MissingData, cropped, join
from cocl_jax.data.sources import archives, arrays, downloads, labels, layout, lists, trees
from cocl_jax.data.sources.rows import Parsed, ReadOptions
from cocl_jax.errors import UserError, log, suggest
from cocl_jax.support import buckets
from cocl_jax.support.keys import Use, key

_DEMO = Path(__file__).parent / "demo"
IN_MEMORY, UNLABELED_IN_MEMORY = "memory:fit", "memory:fit:unlabeled"
InMemorySets = Mapping[str, ImageSet] | None


def is_named(part: str) -> bool:
    """Whether this is a built-in name, and not a path."""
    kinds = "tfds:", "noise:", "demo:", IN_MEMORY
    return part.partition(":")[0] in downloads.DOWNLOADS or part.startswith(kinds)


@dataclasses.dataclass(frozen=True)
class Sources:
    data_dir: str = key("data", Use.PATH | Use.MACHINE, name="dir")
    image_size: int = 32
    may_download: bool = key(True, Use.MACHINE, name="download")
    allow_absent: bool = False  # a list's absent files fail when they are read, not at once
    in_memory: InMemorySets = None  # by those two names
    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    wants_classes: bool = False  # then what lies outside a source's splits is left out

    def _find(self, part: str) -> str | None:
        candidates = [os.path.expanduser(part)]
        if not buckets.is_remote(part):
            candidates.append(os.path.join(self.data_dir, part))
        return next(filter(buckets.exists, candidates), None)

    def _alternatives(self, part: str) -> list[str]:
        return part.split("|") if "|" in part and not self._find(part) else [part]

    def _choose(self, part: str) -> str:
        """Of `A|B`, the first that is there or built in."""
        first, *others = options = self._alternatives(part)
        return next((x for x in options if others and (is_named(x) or self._find(x))), first)

    def chosen(self, source: str) -> str:
        return ",".join(map(self._choose, self.parts(source)))

    def parts(self, source: str) -> list[str]:
        """A source's comma-separated parts. A path that exists is never split."""
        pieces, parts = [source] if boxes.split(source)[1] else source.split(","), []
        while pieces:
            lengths = range(len(pieces), 1, -1)
            length = next((n for n in lengths if self._find(",".join(pieces[:n]).strip())), 1)
            parts.append(",".join(pieces[:length]).strip())
            pieces = pieces[length:]
        return [part for part in parts if part]

    def absolute(self, source: str) -> str:
        """The same source, written so that it means the same from any working directory."""

        def pinned(part: str) -> str:
            path = None if is_named(part) else self._find(part)
            return buckets.absolute(path) if path else part

        return ",".join("|".join(map(pinned, self._alternatives(x))) for x in self.parts(source))

    def named(self, sets: str) -> dict[str, str]:
        """`NAME=SOURCE,...` by name. A set with no name is called after its source."""
        found: dict[str, str] = {}
        previous = None
        for piece in sets.split(",") if sets.strip() else []:
            if previous and self._find(f"{found[previous]},{piece}"):
                found[previous] += f",{piece}"
                continue
            name, equals, source = (text.strip() for text in piece.partition("="))
            if not equals or self._find(piece.strip()):
                source = piece.strip()
                name = Path(source).name.partition(".")[0]
            if not name or not source or name in found:
                raise UserError(f"Cannot use the OOD set {piece!r}. Write NAME=SOURCE, each once.")
            found[name], previous = source, name
        return found

    def open(self, source: str, split: str = "test") -> ImageSet:
        """Lists the images without decoding them. `split` is the default of built-in names."""
        opened, missing = [], []
        for part in map(self._choose, self.parts(source)):
            try:
                opened.append(self._open_part(part, split))
            except MissingData as error:
                missing.append(str(error))
                continue
            if not len(images := opened[-1]):
                advice = " ".join(images.notes) or "Check the path and the file types."
                raise UserError(f"{part} holds no images. {advice}")
            if self.wants_classes:
                are_cells = not images.layout.endswith(layout.BY_FOLDERS)
                opened[-1] = labels.cleaned(images, self.reading, are_cells)
            else:
                for note in (x for x in images.notes if "classes" not in x):  # none are wanted
                    log.warning("%s: %s", part, note)
        if missing or not opened:
            raise MissingData(" ".join(missing) or "No source is given. Name a folder or a file.")
        return join(opened)

    def _open_part(self, part: str, split: str) -> ImageSet:
        kind, _, rest = part.partition(":")
        if not is_named(part):
            return self._open_path(part)
        if part.startswith(IN_MEMORY):
            if not self.in_memory or part not in self.in_memory:
                raise MissingData(
                    "These images were given to cocl_jax.fit in memory, and a run does not keep "
                    "them. Repeat that call, or give other images as --config.data.test."
                )
            return self.in_memory[part]
        if kind == "noise":
            return arrays.read_noise(rest, self.image_size)
        if kind == "demo":
            return self._open_path(str(_DEMO / f"{rest}.npz"))
        from cocl_jax.data.sources import prepared  # tensorflow-datasets is slow to import

        if buckets.is_remote(self.data_dir):
            buckets.filesystem(self.data_dir)
        if kind == "tfds":
            return prepared.read_tfds(rest, split, self.data_dir)
        builder = prepared.prepare(kind, self.data_dir, self.may_download)
        return prepared.read(builder, kind, rest, split)

    def _open_path(self, part: str) -> ImageSet:
        whole, box = boxes.split(part)
        if box and whole.lower().endswith(image_io.SUFFIXES):
            return ImageSet.of([cropped(ref, box) for ref in self._open_path(whole).refs])
        found = self._find(part)
        if found is None:
            advice = downloads.by_hand(part, self.data_dir) or "Check the path."
            if part.isalnum():
                advice += f" Or a built-in set? {suggest(part, downloads.DOWNLOADS)}"
            where = f", here or in {self.data_dir}" if buckets.absolute(part) != part else ""
            raise MissingData(f"{part} was not found{where}. {advice}")
        name = (path := epath.Path(found)).name.lower()
        read = layout.labelled if self.wants_classes else layout.everything
        if path.is_dir():
            return read(trees.list_folder(str(path)), self.reading)
        if name.endswith((".npy", ".npz")):
            return arrays.read_arrays(buckets.on_disk(found))
        if name.endswith(archives.SUFFIXES):
            return read(archives.list_archive(buckets.on_disk(found)), self.reading)
        # The keys that name columns are for the labelled sets.
        reading = self.reading if self.wants_classes else ReadOptions()
        if name.endswith(layout.TABLE_SUFFIXES):
            if path.stat().length > limits.FILE_BYTES:
                raise UserError(f"{path} is larger than the 1 GB limit for a list. Split it.")
            table = layout.read_table(ImageRef(str(path), Files(), str(path)), reading)
            if isinstance(table, Parsed):
                return lists.locate(path, table, self.data_dir, self.allow_absent)
            return table
        if name.endswith(image_io.SUFFIXES):
            return ImageSet.of([ImageRef(str(path), Files(), str(path))])
        raise UserError(
            f"Cannot tell what {path} is. Give a folder, an image, a tar or zip archive, "
            "an .npy or .npz, a .txt list, or a .csv, .json, .xml or .parquet table."
        )
