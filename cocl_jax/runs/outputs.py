"""The one rule for writing: we replace only what we wrote, and nobody has changed since."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO

from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.runs import files, migrate
from cocl_jax.support import buckets, private

_log = logging.getLogger(__name__)
_RECORD, _EARLIER = ".written.json", "earlier"


def _digest(file: epath.Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Files of one folder, and a record of the SHA-256 that each had when we wrote it."""

    folder: epath.Path
    record: epath.Path | None
    overwrite: bool
    is_unrecorded: bool = False  # ours, but from a release that kept no record

    @classmethod
    def inside(cls, folder: epath.Path, overwrite: bool, is_ours: bool) -> "Outputs":
        return cls(folder, folder / _RECORD, overwrite, is_ours and not (folder / _RECORD).exists())

    @classmethod
    def at(cls, file: epath.Path, overwrite: bool, inputs: Sequence[str] = ()) -> "Outputs":
        """For a file that the user names, which is checked at once. The record is this user's."""
        if not overwrite and file in [
            files.absolute(x) for x in inputs if not buckets.is_remote(x)
        ]:
            raise UserError(f"{file} is both read and written. Give --output another name.")
        key, record = hashlib.sha256(os.fsencode(file.with_suffix(""))).hexdigest(), None
        with contextlib.suppress(OSError):
            record = epath.Path(private.state_folder("written"), key)
        outputs, own = (
            cls(file.parent, record, overwrite),
            cls.inside(file.parent, overwrite, False),
        )
        if file.name in own._recorded() and file.suffix != ".npz":  # a run's, but not its model
            outputs = own
        outputs.require(file.name)
        return outputs

    def _recorded(self) -> dict[str, list[str]]:
        try:
            loaded = json.loads(self.record.read_bytes()) if self.record else {}
            return {name: [*digests] for name, digests in loaded.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}

    def require(self, *names: str) -> None:
        """Refuses unless each of these files may be written."""
        recorded = self._recorded()
        for name in names:
            if not (file := self.folder / name).exists():
                continue
            if not (buckets.is_remote(file) or os.path.isfile(file)) or file.is_dir():
                raise UserError(f"{file} is a folder or a device. Give the name of a file.")
            if self.overwrite or self.is_unrecorded or not file.stat().length:
                continue
            if name in recorded and file.suffix == ".npz" and not files.read_arrays(file):
                continue  # it is ours, and damaged
            if _digest(file) not in recorded.get(name, ()):
                cause = "has changed since cocl wrote it" if name in recorded else "already exists"
                raise UserError(
                    f"{file} {cause}. Move it away, or replace it by adding --overwrite (in "
                    "Python, overwrite=True)."
                )

    def begin(self) -> None:
        """Starts the record. Files from before it may have been edited, so each keeps a copy."""
        if not self.record or self.record.exists():
            return
        older = [x for x in migrate.UNRECORDED if self.is_unrecorded and (self.folder / x).exists()]
        for name in older:
            if not (copy := self.folder / _EARLIER / name).exists():
                files.write_whole(copy, (self.folder / name).read_bytes())
        if older:
            _log.info("The results of an earlier version are kept in %s.", self.folder / _EARLIER)
        digests = {name: [_digest(self.folder / name)] for name in older}
        files.write_whole(self.record, files.as_json(digests))

    def _remember(self, digests: Mapping[str, str]) -> None:
        """Before the files appear, and beside their old digests, so that a kill blocks nothing."""
        self.require(*digests)
        self.begin()
        recorded = self._recorded()
        for name, digest in digests.items():
            old = [_digest(x)] if name in recorded and (x := self.folder / name).exists() else []
            recorded[name] = [x for x in old if x in recorded[name]] + [digest]
        if self.record:
            files.write_whole(self.record, files.as_json(recorded))

    def write(self, contents: Mapping[str, bytes]) -> None:
        """No file is replaced until all of them are on the disk."""
        with contextlib.ExitStack() as stack:
            for name, content in contents.items():
                file = stack.enter_context(files.replacing(self.folder / name))
                file.write(content)
                file.flush()
            self._remember({name: hashlib.sha256(x).hexdigest() for name, x in contents.items()})

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with files.replacing(self.folder / name) as file:
            yield file
            file.close()
            self._remember({name: _digest(epath.Path(file.name))})
