"""A run that is being made: its settings, and the folder that keeps it."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from etils import epath
from ml_collections import ConfigDict

from cocl_jax.data.manifest import Dataset, Manifest
from cocl_jax.data.sources.names import InMemorySets
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.errors import UserError
from cocl_jax.runs import config as configs, files, folder, migrate, model_file
from cocl_jax.runs.files import Outputs
from cocl_jax.runs.folder import Origin, StoredRun
from cocl_jax.runs.settings import Settings
from cocl_jax.support import hosts, python_files

# While one is open, its event asks training to save and stop.
Stopper = Callable[[], contextlib.AbstractContextManager[threading.Event]]


class Stopped(Exception):
    """Training was asked to stop, and has saved."""


def outputs_of(path: epath.Path, overwrite: bool) -> Outputs:
    """A run keeps its own record of what it wrote, so that it can be moved."""
    outputs = Outputs(path, path / Outputs.RECORD, overwrite)
    if (path / "config.json").exists():
        migrate.record_results(outputs)
    return outputs


def _saved_run(path: epath.Path, overwrite: bool) -> StoredRun | None:
    """The run in `path`, if it has saved anything. Refuses a folder that holds something else."""
    if (path / "config.json").exists():
        stored, is_finished = StoredRun.open(path), (path / "metrics.json").exists()
        has_model = is_finished or (path / model_file.IN_A_RUN).exists()
        return stored if has_model or any((path / "checkpoints").glob("*")) else None
    if (path / "checkpoints").exists():
        raise UserError(f"{path} has checkpoints but no config.json. Choose another --workdir.")
    names = model_file.IN_A_RUN, folder.MANIFEST, "history.jsonl", "metrics.json"
    outputs_of(path, overwrite).require(*names)
    return None


@dataclasses.dataclass
class Run:
    """A run that is being made. `cocl train` opens one from its flags, and holds its folder.

    Attributes:
        settings: the checked config, in parts such as `.model`, `.method` and `.eval`.
        path: its folder, or None if nothing is to be kept.
    """

    settings: Settings
    path: epath.Path | None = None
    origin: Origin = dataclasses.field(default_factory=Origin)
    overwrite: bool = False
    stopper: Stopper = lambda: contextlib.nullcontext(threading.Event())
    profile_dir: str | None = None
    stored: StoredRun | None = None  # what the folder held already
    manifest: Manifest | None = None  # likewise
    backbone: Variables | None = None  # the pretrained weights
    notes: list[str] = dataclasses.field(default_factory=list)  # on the data, for the report

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        config: ConfigDict,
        path: epath.Path | None,
        in_memory: InMemorySets = None,
        **options: Any,
    ) -> Iterator["Run"]:
        """The folder is locked before it is looked at, and nothing is written into it yet."""
        python_files.remember(configs.flatten(config))
        if path and model_file.is_one(path):
            raise UserError(f"{path} is a file. Give a folder as --workdir.")
        run = cls(Settings.of(config), path, **options)
        with files.exclusive(path) if path and hosts.is_first() else contextlib.nullcontext():
            run.stored = _saved_run(path, run.overwrite) if path else None
            if run.stored:
                config = run.stored.continued_by(config, run.origin)
                run.notes = [*run.stored.record.get("notes", ())]
            run.settings = Settings.of(configs.pin_paths(config), in_memory)
            run._load_backbone()
            run.manifest = run.stored.manifest(run.settings.sets) if run.stored else None
            yield run

    def _load_backbone(self) -> None:
        if self.settings.model.pretrained:
            may_download = self.settings.sets.sources.may_download
            self.backbone = pretrained.load_backbone(self.settings.model, may_download)
        if self.stored and self.stored.record.get("pretrained") != self._fingerprint():
            raise UserError(
                f"The pretrained weights changed since {self.path} began. Put them back to resume, "
                "or use another --workdir."
            )

    def _fingerprint(self) -> str | None:
        return pretrained.fingerprint(self.backbone) if self.backbone else None

    @property
    def outputs(self) -> Outputs | None:
        """None on all hosts but the one that writes."""
        return outputs_of(self.path, self.overwrite) if self.path and hosts.is_first() else None

    def write(self, data: Dataset, class_counts: np.ndarray) -> None:
        """Its record and its manifest."""
        if not (outputs := self.outputs):
            return
        origin, train = self.origin, data.train
        if self.stored and self.stored.origin.shipped == migrate.ANY_CONFIG:
            origin = origin._replace(shipped=migrate.ANY_CONFIG)
        record = folder.record(self.settings.config, train.class_names, class_counts, train.renamed)
        record |= {"pretrained": self._fingerprint(), "origin": origin._asdict()}
        record["notes"] = [*dict.fromkeys(self.notes)]
        outputs.write({})  # so that the record of what we wrote is never younger than the run
        files.write_whole(outputs.folder / folder.MANIFEST, Manifest.of(data).to_json())
        files.write_whole(outputs.folder / "config.json", files.as_json(record))
