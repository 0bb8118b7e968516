"""A run's folder, on a disk or in a bucket: one that is stored, and one that is being made."""

import contextlib
import dataclasses
import importlib.metadata
import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from etils import epath
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from cocl_jax import __version__
from cocl_jax.data.manifest import Dataset, Manifest, SetSettings
from cocl_jax.data.sources.names import InMemorySets
from cocl_jax.encoders import pretrained
from cocl_jax.encoders.backbones.base import Variables
from cocl_jax.errors import UserError, log, some
from cocl_jax.runs import config as configs, files, migrate, model_file
from cocl_jax.runs.settings import FREE_ON_RESUME, PATH_KEYS, Settings
from cocl_jax.support import hosts, python_files

CORRECTIONS = "corrections-used.csv"  # the run's own copy, since the next round replaces theirs
MANIFEST = "manifest.json"
# While one is open, its event asks training to save and stop.
Stopper = Callable[[], contextlib.AbstractContextManager[threading.Event]]


class Origin(NamedTuple):
    """The shipped config that a command named, if any, and the keys that it set on top."""

    shipped: str = ""
    keys: Sequence[str] = ()


def record(
    config: ConfigDict, names: Sequence[str], counts: np.ndarray, renamed: Mapping[str, str]
) -> dict[str, Any]:
    """What `config.json` and a model's file both say."""
    libraries = ("jax", "flax", "optax", "orbax-checkpoint")
    versions = {name: importlib.metadata.version(name) for name in libraries}
    return {
        "format": migrate.FORMAT,
        "versions": {"cocl-jax": __version__} | versions,
        "config": unflatten_dict(configs.acting(config), sep="."),
        "class_names": names,
        "class_counts": counts.tolist(),
        "renamed": renamed,
    }


@dataclasses.dataclass(frozen=True)
class StoredRun:
    path: epath.Path
    config: ConfigDict
    class_names: tuple[str, ...]
    class_counts: np.ndarray
    record: dict[str, Any]  # all of it
    method_file: python_files.Named
    step: int | None = None  # of the checkpoint that stands for the run, in place of its model

    @classmethod
    def open(
        cls, workdir: Any, method_file: python_files.Named = None, step: int | None = None
    ) -> "StoredRun":
        path = files.absolute(workdir)
        file = path if model_file.is_one(path) else path / "config.json"
        if not file.exists():
            raise UserError(
                f"{workdir} is no saved model, and is not a run folder: it has no config.json. "
                "Check the path."
            )
        try:
            stored = model_file.record(file) if file == path else json.loads(file.read_bytes())
            stored = migrate.record(stored, path)
            values = python_files.permitted(stored["config"], method_file)
            if values["model.name"].startswith("hf:") and not values["model.architecture"]:
                raise KeyError("model.architecture")  # opening a run never downloads anything
            if values.get("data.corrections") and (path / CORRECTIONS).exists():
                values["data.corrections"] = os.fspath(path / CORRECTIONS)
            names, counts = tuple(stored["class_names"]), np.array(stored["class_counts"])
            if len(names) != len(counts):
                raise TypeError("the classes' names and counts differ in number")
            return cls(path, configs.resolve(values, {}), names, counts, stored, method_file, step)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError, AssertionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise UserError(f"{file} is damaged or not a run's ({cause}). Restore it.") from error

    @property
    def settings(self) -> Settings:
        return Settings.of(self.config)

    @property
    def origin(self) -> Origin:
        return Origin(**self.record.get("origin", {}))

    @property
    def renamed(self) -> dict[str, str]:
        return self.record.get("renamed", {})

    def manifest(self, data: SetSettings) -> Manifest:
        """`data` says where the images lie now."""
        if model_file.is_one(self.path):
            raise UserError("A saved model holds no images; its run's folder knows them.")
        if migrated := migrate.manifest(self.record, self.settings.sets, data):
            return migrated
        try:
            return Manifest.from_json((self.path / MANIFEST).read_bytes())
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise UserError(f"{self.path / MANIFEST} is missing or damaged. Restore it.") from error

    def model(self) -> tuple["StoredRun", dict[str, Any]]:
        """The model's own record and arrays, or bare weights if training has gone on since."""
        saves = sorted(int(x.name) for x in self.path.glob("checkpoints/*") if x.name.isdecimal())
        if self.step in saves:
            return self, self._checkpoint()
        if self.step is not None:
            raise UserError(
                f"{self.path} has no checkpoint of step {self.step}. It has "
                f"{some(map(str, saves), 20) or 'none'}; train.keep_every keeps more."
            )
        if model_file.is_one(self.path):
            return self, migrate.model(self.record, self.path)
        fitted, newest = None, max(saves, default=0)
        if (self.path / model_file.IN_A_RUN).exists():
            own = StoredRun.open(self.path / model_file.IN_A_RUN, self.method_file)
            stored, arrays = fitted = own.model()
            if arrays["step"] >= newest:
                corrections = {"data.corrections": self.config.data.corrections}
                config = configs.resolve(stored.config, corrections)
                return dataclasses.replace(stored, config=config), arrays
        bare = self._checkpoint() if newest else None
        if fitted and (not bare or bare["step"] <= fitted[1]["step"]):  # the newer save is broken
            return fitted
        if found := migrate.model_in_folder(self.record, self.path, bare):
            return self, found
        raise UserError(f"{self.path} has no checkpoint yet. Let its training run longer.")

    def _checkpoint(self) -> dict[str, Any]:
        from cocl_jax.runs import checkpoints  # orbax is slow to import

        step, arrays = checkpoints.restore(self.path, self.step) or (0, {})
        return {"step": step, "weights": checkpoints.weights_in(arrays)} if arrays else {}

    def continued_by(self, config: ConfigDict, origin: Origin) -> ConfigDict:
        """`config` with the recipe that this run began with. Refuses any other difference."""
        old, new = configs.flatten(self.config), configs.flatten(config)
        kept = {key: old[key] for key in ("data.pixel_range", "model.chosen") if new[key] == "auto"}
        # A source that a command merely leaves out is not unlearnt.
        omitted = sorted(key for key in PATH_KEYS - {*origin.keys} if old[key] and not new[key])
        if omitted:
            log.info("This run keeps its %s. To drop one, give it an empty value.", some(omitted))
        kept |= {key: old[key] for key in omitted}
        if self.origin.shipped in (origin.shipped or None, migrate.ANY_CONFIG):
            given = {*origin.keys, *self.origin.keys, *FREE_ON_RESUME, *kept}
            if held := {key: old[key] for key in old.keys() - given if new.get(key) != old[key]}:
                message = "The config has changed, but this run keeps its own %s."
                log.warning(message, some(sorted(held)))
            if "method.name" in held:
                new = {key: x for key, x in new.items() if key in old}
            kept |= held
        new |= kept
        keys = sorted((old.keys() | new.keys()) - FREE_ON_RESUME)
        if old["method.name"] != new["method.name"]:
            keys = ["method.name"]
        if changes := [f"{k} was {old[k]} and is now {new[k]}" for k in keys if old[k] != new[k]]:
            raise UserError(
                f"{self.path} holds a run with another config: {some(changes)}. "
                "Repeat its settings to resume it, or choose another --workdir."
            )
        return configs.resolve(new, {})


class Stopped(Exception):
    """Training was asked to stop, and has saved."""


def outputs_of(path: epath.Path, overwrite: bool) -> files.Outputs:
    """A run keeps its own record of what it wrote, so that it can be moved."""
    outputs = files.Outputs(path, path / files.Outputs.RECORD, overwrite)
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
    names = model_file.IN_A_RUN, MANIFEST, "history.jsonl", "metrics.json"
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
        cls, config: ConfigDict, path: Any, in_memory: InMemorySets = None, **options: Any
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
                python_files.require_trusted(configs.flatten(config))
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
    def outputs(self) -> files.Outputs | None:
        """None on all hosts but the one that writes."""
        return outputs_of(self.path, self.overwrite) if self.path and hosts.is_first() else None

    def write(self, data: Dataset, class_counts: np.ndarray) -> None:
        """Its record and its manifest."""
        if not (outputs := self.outputs):
            return
        origin, train = self.origin, data.train
        if self.stored and self.stored.origin.shipped == migrate.ANY_CONFIG:
            origin = origin._replace(shipped=migrate.ANY_CONFIG)
        about = record(self.settings.config, train.class_names, class_counts, train.renamed)
        about |= {"pretrained": self._fingerprint(), "origin": origin._asdict()}
        about["notes"] = [*dict.fromkeys(self.notes)]
        outputs.write({})  # so that the record of what we wrote is never younger than the run
        files.write_whole(outputs.folder / MANIFEST, Manifest.of(data).to_json())
        files.write_whole(outputs.folder / "config.json", files.as_json(about))
