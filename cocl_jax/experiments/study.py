"""A study: rows of settings, times seeds, grouped by the training that they share."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from cocl_jax import methods
from cocl_jax.errors import UserError
from cocl_jax.runs import config as configs
from cocl_jax.runs.settings import DEFAULTS, MACHINE_KEYS, Settings
from cocl_jax.support.python_files import explain, function_of

_NAMING = 2  # a change of any default needs a new one, or old names would get new meanings
STUDIES = configs.SHIPPED / "studies"


def settings_of(config: ConfigDict) -> dict[str, Any]:
    """What differs from the defaults and bears on the result."""
    own = methods.defaults(config.method.name)
    defaults = DEFAULTS | {f"method.{key}": value for key, value in own.items()}
    values = configs.flatten(config)
    return {k: v for k, v in sorted(values.items()) if v != defaults[k] and k not in MACHINE_KEYS}


def name_of(config: ConfigDict, settings: Mapping[str, Any] | None = None) -> str:
    """The same for equal settings on any machine, and in every study."""
    settings = settings_of(config) | {"naming": _NAMING} if settings is None else settings
    text = json.dumps({key: value for key, value in settings.items() if key != "seed"})
    text = re.sub(r'[^=,"|]+\|', "", text)  # a source goes by its last resort
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    return f"{Settings.of(config).method_name.rpartition(':')[2]}-{digest}-seed{config.seed}"


@dataclasses.dataclass(frozen=True)
class Cell:
    """One row with one seed."""

    row: str
    config: ConfigDict
    training: ConfigDict  # without what only acts at test time


def _training_of(config: ConfigDict, base: ConfigDict) -> ConfigDict:
    method = methods.build(config.method).as_trained()
    names = {kind: name for name, kind in methods.METHODS.items()}
    fields = dataclasses.asdict(method) | {"name": names.get(type(method), config.method.name)}
    nested = config.to_dict() | {"method": fields, "eval": base.eval.to_dict()}
    return configs.resolve(nested, {"data.ood": base.data.ood})


@dataclasses.dataclass(frozen=True)
class Study:
    name: str
    path: Path
    base: ConfigDict
    cells: list[Cell]

    @classmethod
    def load(cls, name: str, base: ConfigDict, seeds: int) -> "Study":
        """`name` is a file with `get_rows(config)`, or a shipped study."""
        if seeds < 1:
            raise UserError("--seeds must be at least 1.")
        path, arguments = configs.locate(name, STUDIES)
        get_rows = function_of(path, "get_rows")
        try:
            rows: Mapping[str, Mapping[str, Any]] = get_rows(base, *arguments)
            rows = {str(row): dict(overrides) for row, overrides in rows.items()}
        except Exception as error:
            raise explain(error, path) from error
        if not rows:
            raise UserError(f"{path} has no rows. Let get_rows return at least one.")
        cells = []
        for seed in range(base.seed, base.seed + seeds):  # so a study cut short has every row
            for row, overrides in rows.items():
                config = configs.resolve(base, {**overrides, "seed": seed})
                cells.append(Cell(row, config, _training_of(config, base)))
        return cls("_".join([path.stem, *arguments]), path, base, cells)

    @property
    def rows(self) -> list[str]:
        return list(dict.fromkeys(cell.row for cell in self.cells))

    def by_training(self) -> dict[str, list[Cell]]:
        groups: dict[str, list[Cell]] = {}
        for cell in self.cells:
            groups.setdefault(name_of(cell.training), []).append(cell)
        return groups
