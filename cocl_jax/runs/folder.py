"""A run folder, which may lie on a disk or in a bucket, and what its `config.json` says."""

import dataclasses
import importlib.metadata
import json
import logging
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from etils import epath
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from cocl_jax import __version__
from cocl_jax.data import contents
from cocl_jax.errors import UserError, some
from cocl_jax.runs import config as configs
from cocl_jax.runs import files, migrate, model_file, trust
from cocl_jax.runs.defaults import DEFAULTS, FREE_ON_RESUME
from cocl_jax.runs.migrate import FORMAT
from cocl_jax.runs.outputs import Outputs
from cocl_jax.runs.settings import Settings

CORRECTIONS = "corrections-used.csv"  # the run's own copy, since the next round replaces theirs

_log = logging.getLogger(__name__)


class Origin(NamedTuple):
    """The shipped config that a command named, if any, and the keys that it set on top."""

    shipped: str = ""
    keys: Sequence[str] = ()
    kept: Sequence[str] = ()  # keys that hold their value where a later command gives the default


@dataclasses.dataclass(frozen=True)
class Run:
    """A run folder and what its `config.json` says."""

    path: epath.Path
    config: ConfigDict
    class_names: tuple[str, ...]
    class_counts: np.ndarray
    fingerprints: dict[str, str]
    notes: tuple[str, ...] = ()  # about the training data, for the report
    origin: Origin = dataclasses.field(default_factory=Origin)

    @classmethod
    def open(cls, workdir: str | os.PathLike[str], method_file: trust.Named = None) -> "Run":
        path = files.absolute(workdir)
        file = path if model_file.is_one(path) else path / "config.json"
        if not file.exists():
            raise UserError(
                f"{workdir} is no saved model, and is not a run folder: it has no config.json. "
                "Check the path."
            )
        try:
            record = model_file.record(file) if file == path else json.loads(file.read_bytes())
            if record["format"] > FORMAT:
                raise UserError(
                    f"{workdir} is in format {record['format']}, and this version of cocl-jax "
                    f"reads up to format {FORMAT}. Upgrade cocl-jax."
                )
            record = migrate.record(record)
            values = trust.permitted(record["config"], method_file)
            if values["model.name"].startswith("hf:") and not values["model.architecture"]:
                raise KeyError("model.architecture")  # opening a run never downloads anything
            if values.get("data.corrections") and (path / CORRECTIONS).exists():
                values["data.corrections"] = os.fspath(path / CORRECTIONS)
            config = configs.resolve(values, {})
            names, counts = tuple(record["class_names"]), np.array(record["class_counts"])
            if len(names) != len(counts):
                raise TypeError("the classes' names and counts differ in number")
            return cls(
                path,
                config,
                names,
                counts,
                record["fingerprints"],
                tuple(record["notes"]),
                Origin(**record.get("origin") or {}),
            )
        except (
            json.JSONDecodeError,
            UnicodeDecodeError,
            KeyError,
            TypeError,
            AssertionError,
        ) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise UserError(
                f"{file} is damaged or not a run's ({cause}). Restore it or use another workdir."
            ) from error

    @property
    def settings(self) -> Settings:
        return Settings.of(self.config)

    def write(self) -> None:
        libraries = ("jax", "flax", "optax", "orbax-checkpoint")
        versions = {name: importlib.metadata.version(name) for name in libraries}
        record = {
            "format": FORMAT,
            "versions": {"cocl-jax": __version__} | versions,
            "config": unflatten_dict(configs.acting(self.config), sep="."),
            "class_names": self.class_names,
            "class_counts": self.class_counts.tolist(),
            "fingerprints": self.fingerprints,
            "notes": self.notes,
            "origin": self.origin._asdict(),
        }
        results_of(self.path, overwrite=False).begin()
        files.write_whole(self.path / "config.json", files.as_json(record))

    def continued_by(self, config: ConfigDict, origin: Origin | None = None) -> ConfigDict:
        """`config` with the recipe that this run began with. Refuses any other difference."""
        old, new = configs.flatten(self.config), configs.flatten(config)
        is_default = [k for k in self.origin.kept if k in new and new[k] == DEFAULTS.get(k, new[k])]
        kept = {key: old[key] for key in is_default if key in old}
        kept |= {x: old[x] for x in ("data.pixel_range", "model.chosen") if new[x] == "auto"}
        if origin and origin.shipped and origin.shipped == self.origin.shipped:
            given = {*origin.keys, *self.origin.keys, *FREE_ON_RESUME, *kept}
            held = {k: old[k] for k in old.keys() - given if new.get(k) != old[k]}
            if held:
                _log.warning(
                    "%s has changed, but this run keeps its own %s.",
                    origin.shipped,
                    some(sorted(held)),
                )
            kept |= held
            if "method.name" in held:
                new = {k: x for k, x in new.items() if k in old}
        new |= kept
        keys = sorted((old.keys() | new.keys()) - FREE_ON_RESUME)
        if old["method.name"] != new["method.name"]:
            keys = ["method.name"]
        changes = [f"{k} was {old[k]} and is now {new[k]}" for k in keys if old[k] != new[k]]
        if changes:
            raise UserError(
                f"{self.path} holds a run with another config: {some(changes)}. "
                "Repeat its settings to resume it, or choose another --workdir."
            )
        return configs.resolve(new, {})

    def require_same_data(self, fingerprints: dict[str, str]) -> None:
        changed = [
            role
            for role in ("train", "outliers", "pretrained")
            if not contents.are_same(self.fingerprints, fingerprints, role)
        ]
        if changed:
            raise UserError(
                f"The {' and '.join(changed)} data changed since {self.path} began: something was "
                "added, removed, moved or edited. Put it back to resume, or use another --workdir."
            )


def existing_run(path: epath.Path, overwrite: bool = False) -> Run | None:
    """The run in `path`, if any. Refuses a folder that holds something else."""
    if model_file.is_one(path):
        raise UserError(f"{path} is a file. Give a folder as --workdir.")
    if (path / "config.json").exists():
        return Run.open(path)
    if (path / "checkpoints").exists():
        raise UserError(f"{path} has checkpoints but no config.json. Choose another --workdir.")
    results_of(path, overwrite).require("weights.safetensors", "history.jsonl", "metrics.json")
    return None


def results_of(path: epath.Path, overwrite: bool) -> Outputs:
    """A run keeps its own record of what it wrote, so that it can be moved."""
    return Outputs.inside(path, overwrite, is_ours=(path / "config.json").exists())
