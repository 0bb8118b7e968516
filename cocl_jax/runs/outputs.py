"""The one rule for writing: we replace only what we wrote, and nobody has changed since."""

import contextlib
import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, ClassVar

from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.runs import files
from cocl_jax.support import buckets, cache
from cocl_jax.support.cache import digest_of


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Files of one folder, and a record of the SHA-256 that each had when we wrote it."""

    folder: epath.Path
    record: epath.Path | None
    overwrite: bool

    RECORD: ClassVar[str] = ".written.json"  # in a run's folder

    @classmethod
    def at(cls, file: epath.Path, overwrite: bool, inputs: Sequence[str] = ()) -> "Outputs":
        """For a file that the user names, which is checked at once. The record is this user's."""
        is_read = file in [files.absolute(x) for x in inputs if not buckets.is_remote(x)]
        if is_read and not overwrite:
            raise UserError(f"{file} is both read and written. Give --output another name.")
        key, record = hashlib.sha256(os.fsencode(file.with_suffix(""))).hexdigest(), None
        with contextlib.suppress(OSError):
            record = epath.Path(cache.state_folder("written"), key)
        of_a_run = cls(file.parent, file.parent / cls.RECORD, overwrite)
        is_model = file.suffix in (".npz", ".safetensors")
        is_result = file.name in of_a_run._recorded() and not is_model
        outputs = of_a_run if is_result else cls(file.parent, record, overwrite)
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
            if self.overwrite or not file.stat().length:
                continue
            if digest_of(file) not in recorded.get(name, ()):
                cause = "has changed since cocl wrote it" if name in recorded else "already exists"
                raise UserError(
                    f"{file} {cause}. Move it away, or replace it by adding --overwrite (in "
                    "Python, overwrite=True)."
                )

    def _remember(self, digests: Mapping[str, str]) -> None:
        """Before the files appear, and beside their old digests, so that a kill blocks nothing."""
        self.require(*digests)
        recorded = self._recorded()
        for name, digest in digests.items():
            old = [digest_of(x)] if name in recorded and (x := self.folder / name).exists() else []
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
            self._remember({name: digest_of(epath.Path(file.name))})
