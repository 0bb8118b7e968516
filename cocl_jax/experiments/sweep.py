"""A study, which is rows of settings times seeds, and its work.

`runs/` holds each training, and `results/` the metrics of each cell.
"""

import contextlib
import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from etils import epath
from ml_collections import ConfigDict

from cocl_jax import methods, steps
from cocl_jax.data import contents, datasets, image_set, manifest
from cocl_jax.errors import UserError, log
from cocl_jax.evaluation.evaluation import Metrics
from cocl_jax.experiments import api
from cocl_jax.runs import config as configs, files, migrate
from cocl_jax.runs.folder import Origin, Stopper, StoredRun
from cocl_jax.runs.settings import DEFAULTS, MACHINE_KEYS, Settings
from cocl_jax.support import hosts, python_files

_NAMING = 2  # a change of any default needs a new one, or old names would get new meanings
STUDIES = configs.SHIPPED / "studies"
_SOURCES = "train", "test", "calibration", "outliers", "unlabeled", "corrections", "class_names"
_FITTED_ON = ["model.pretrained", "train.steps", *(f"data.{name}" for name in _SOURCES)]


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


class Cell(NamedTuple):
    """One row with one seed."""

    row: str
    config: ConfigDict
    training: ConfigDict  # without what only acts at test time


Work = dict[str, list[Cell]]  # by the name of their training


def _training_of(config: ConfigDict, base: ConfigDict) -> ConfigDict:
    method = methods.build(config.method).as_trained()
    names = {kind: name for name, kind in methods.METHODS.items()}
    fields = dataclasses.asdict(method) | {"name": names.get(type(method), config.method.name)}
    nested = config.to_dict() | {"method": fields, "eval": base.eval.to_dict()}
    return configs.resolve(nested, {"data.ood": base.data.ood})


class Study(NamedTuple):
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
        get_rows = python_files.function_of(path, "get_rows")
        try:
            rows: Mapping[str, Mapping[str, Any]] = get_rows(base, *arguments)
            rows = {str(row): dict(overrides) for row, overrides in rows.items()}
        except Exception as error:
            raise python_files.explain(error, path) from error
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


def _result_file(workdir: epath.Path, cell: Cell) -> epath.Path:
    earlier = migrate.study_settings(settings_of(cell.config), configs.flatten(cell.config))
    new, old = (workdir / "results" / f"{name_of(cell.config, x)}.json" for x in (None, earlier))
    return old if old.exists() else new


def result(workdir: epath.Path, cell: Cell) -> Metrics | None:
    file = _result_file(workdir, cell)
    try:
        return json.loads(file.read_bytes())["metrics"] if file.exists() else None
    except (ValueError, KeyError) as error:
        raise UserError(f"{file} is damaged. Delete it, and the sweep makes it again.") from error


def shard_of(study: Study, shard: str) -> Work:
    """The trainings of machine I out of N. They do not depend on what has finished."""
    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise UserError(f"--shard cannot be {shard}. Write I/N with I below N, such as 0/4.")
    by_training: Work = {}
    for cell in study.cells:
        by_training.setdefault(name_of(cell.training), []).append(cell)
    return dict(list(by_training.items())[int(match[1]) :: int(match[2])])


def status(workdir: epath.Path, name: str, cells: list[Cell]) -> str:
    if all(result(workdir, cell) for cell in cells):
        return "done"
    path = workdir / "runs" / name
    if (path / "metrics.json").exists():
        return "to score"
    return "to resume" if (path / "config.json").exists() else "to train"


def _rescore(path: epath.Path, cell: Cell) -> Metrics:
    stored = StoredRun.open(path)
    chosen = configs.resolve(cell.config, {"model.chosen": stored.config.model.chosen})
    run = steps.Reopened(stored, Settings.of(configs.pin_paths(chosen)))
    encoder, data = run.own_model.encoder, run.read()
    head = steps.build_head(run.settings, encoder.class_counts)
    return steps.evaluate(steps.fit(encoder, head, data, run.settings), data).metrics


def _data_of(cell: Cell, known: dict) -> str:
    """A hash of every image that bears on the cell's result."""
    data = Settings.of(configs.pin_paths(configs.resolve(cell.config, {"seed": 0}))).sets
    data = dataclasses.replace(data, uses_outliers=False)  # so that the methods share the work
    if data not in known:
        sets = [*datasets.open_given(data).values(), datasets.open_unlabeled(data, [])]
        sets += datasets.with_ood(manifest.Dataset(image_set.NOTHING), data).ood.values()
        with contextlib.suppress(image_set.MissingData):  # a method that needs none may have none
            sets += [data.sources.open(data.outliers, "train")] if data.outliers else []
        found = repr([(x.classes(), contents.hashes(x.refs)) for x in sets])
        known[data] = hashlib.sha256(found.encode()).hexdigest()[:32]
    return known[data]


def _require_fresh(workdir: epath.Path, name: str, cell: Cell, known: dict) -> None:
    if result(workdir, cell) is None:
        return
    file, found = _result_file(workdir, cell), _data_of(cell, known)
    stored = json.loads(file.read_bytes()).get("images")
    if stored is None and (path := _folder_of(workdir, name, cell.training)).exists():
        data = Settings.of(configs.pin_paths(cell.training)).sets
        datasets.read(data, StoredRun.open(path).manifest(data))  # which checks the run's own
    elif stored not in (None, found):
        raise UserError(
            f"The images changed since {file} was measured. Put them back, or use another "
            "--workdir; if only test or OOD images changed, deleting results/ is enough."
        )


def _folder_of(workdir: epath.Path, name: str, config: ConfigDict) -> epath.Path:
    """That of a run which differs only in how it is evaluated, if its own does not exist."""
    own = workdir / "runs" / name
    method, _, seed = name.rsplit("-", 2)
    for path in () if own.exists() else sorted(own.parent.glob(f"{method}-*-{seed}")):
        with contextlib.suppress(UserError):
            other = StoredRun.open(path)
            old, new = (configs.flatten(x) for x in (other.config, configs.pin_paths(config)))
            if all(old[key] == new[key] for key in _FITTED_ON):
                dataclasses.replace(other, record={}).continued_by(config, Origin())
                return path
    return own


def run(work: Work, workdir: epath.Path, stopper: Stopper, overwrite: bool) -> bool:
    """Returns False if it was asked to stop."""
    fingerprints: dict[manifest.SetSettings, str] = {}
    for name, cells in work.items():
        for cell in cells:
            _require_fresh(workdir, name, cell, fingerprints)
    for number, (name, cells) in enumerate(work.items(), start=1):
        if all(hosts.collect(status(workdir, name, cells) == "done")):
            continue
        rows = ", ".join(cell.row for cell in cells)
        log.info("Run %d of %d: %s, for %s.", number, len(work), name, rows)
        path = _folder_of(workdir, name, cells[0].training)
        trained = api.train(cells[0].training, path, stopper=stopper, overwrite=overwrite)
        if trained is None:
            return False
        for cell in cells:
            if all(hosts.collect(result(workdir, cell) is not None)):
                continue
            metrics = trained.metrics if name_of(cell.config) == name else _rescore(path, cell)
            record = {"settings": settings_of(cell.config), "metrics": metrics}
            record["images"] = _data_of(cell, fingerprints)  # type: ignore[assignment]
            if hosts.is_first():
                files.write_whole(_result_file(workdir, cell), files.as_json(record))
    return True
