"""Turns a config file and overrides into one checked config."""

import contextlib
import copy
import inspect
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from cocl_jax import methods
from cocl_jax.encoders import hub
from cocl_jax.encoders.backbones import joined
from cocl_jax.errors import UserError, some, suggest
from cocl_jax.runs.settings import DEFAULTS, Settings, is_for_training, validate
from cocl_jax.support import python_files

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package; a checkout keeps them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_TRUTH = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


def flatten(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """The values by dotted key."""
    nested = config.to_dict() if isinstance(config, ConfigDict) else dict(config)
    return dict(flatten_dict(nested, sep="."))


def _nest(values: Mapping[str, Any]) -> ConfigDict:
    return ConfigDict({"method": {}} | unflatten_dict(dict(values), sep="."), type_safe=False)


def acting(config: ConfigDict) -> dict[str, Any]:
    """The values by dotted key. A run that trains nothing has none of training's keys."""
    values = flatten(config)
    return {key: x for key, x in values.items() if config.train.epochs or not is_for_training(key)}


def locate(name: str, shipped: Path = SHIPPED) -> tuple[Path, list[str]]:
    """The file and arguments of `FILE.py`, a shipped file's name, or either with `:ARGUMENT`."""
    known = {path.stem: path for path in shipped.glob("*.py")}
    # A shipped file's argument may be another config's name, with an argument of its own.
    parts = name.split(":", 1) if name.partition(":")[0] in known else name.rsplit(":", 1)
    file, *arguments = [name] if Path(name).is_file() else parts
    if Path(file).is_file():
        return Path(file), arguments
    if file in known:
        return known[file], arguments
    raise UserError(f"There is no file or shipped name {file}. {suggest(Path(file).stem, known)}")


def base_config(name: str | None = None) -> ConfigDict:
    """A config to change, as a config file does.

    Args:
        name: a shipped config's name, or a config file. Without one, the defaults.

    >>> config = base_config("cifar10lt")
    >>> config.train.epochs = 10
    >>> config.data.train
    'cifar10'
    """
    if name is None:
        return _nest(DEFAULTS)
    path, arguments = locate(name)
    get_config = python_files.function_of(path, "get_config")
    if arguments and not inspect.signature(get_config).parameters:
        raise UserError(f"There is no {name}, since {path.name} takes no argument. Leave that out.")
    try:
        if (config := get_config(*arguments)) is None:
            raise UserError(f"get_config in {path} returns nothing. End it with `return config`.")
        values = DEFAULTS | flatten(config)
        changed = {key: x for key, x in values.items() if x != DEFAULTS.get(key)}
        return _nest(acting(_nest(values)) | changed)
    except UserError:
        raise
    except Exception as error:
        raise python_files.explain(error, path) from error


def shipped_name(name: str) -> str:
    """Empty for a user's own file."""
    return name_of(name) if locate(name)[0].resolve().parent == SHIPPED.resolve() else ""


def name_of(name: str) -> str:
    path, arguments = locate(name)
    return "_".join([path.stem, *(re.sub(r"[:/\\]", "_", each) for each in arguments)])


def _convert(key: str, value: Any, default: Any) -> Any:
    """`value`, from a flag or a file, as the type of the key's default."""
    text = str(value).strip().lower()
    if isinstance(default, str):
        if isinstance(value, list | tuple):
            return ",".join(map(str, value))
        return "" if value is None else str(value)
    if isinstance(default, bool):
        if text in _TRUTH:
            return _TRUTH[text]
        raise UserError(f"{key} cannot be {value!r}. Give true or false.")
    if default is None and text in ("none", ""):
        return None
    whole = isinstance(default, int)
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(text)) and (number.is_integer() or not whole):
            return int(number) if whole else number
    raise UserError(f"{key} cannot be {value!r}. Give a {'whole ' if whole else ''}number.")


def _from_hub(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that `model.name=hf:NAME` sets, where the user has not."""
    if not values["model.name"].startswith(hub.PREFIX) or values["model.architecture"]:
        return {}
    size = "model.input_size" if values["model.input_size"] else "data.image_size"
    found = hub.keys_of(values["model.name"], size, values[size], values["data.download"])
    given = {*overrides} - {"model.name"}
    has_own_weights = values["model.pretrained"] not in ("", "dinov2", "imagenet", "default")
    if has_own_weights and "model.name" not in overrides:
        given.add("model.pretrained")  # the config file names both
    return {key: x for key, x in found.items() if key not in given}


def _one_encoder_for_a_file(values: Mapping[str, Any]) -> dict[str, Any]:
    """Weights that the user names are one encoder's: those of the first that is joined."""
    members = joined.members(values["model.name"])
    if members[1:] and values["model.pretrained"] not in ("", "default"):
        return {"model.name": joined.name_of(members[:1])}
    return {}


def resolve(base: ConfigDict | Mapping[str, Any], overrides: Mapping[str, Any]) -> ConfigDict:
    """Applies overrides by dotted key, fills in the method's own defaults, and checks it all."""
    values = DEFAULTS | flatten(base)
    if overrides.get("model.name", values["model.name"]) != values["model.name"]:
        values["model.architecture"] = ""
        values["model.chosen"] = values["model.chosen"] and "auto"
    method = str(overrides.get("method.name", values["method.name"]))
    if method != values["method.name"]:  # one method's settings mean nothing to another
        values = {k: v for k, v in values.items() if k in DEFAULTS or not k.startswith("method.")}
    defaults = DEFAULTS | {f"method.{k}": v for k, v in methods.defaults(method).items()}
    values = defaults | values | dict(overrides)
    for key in values.keys() - defaults.keys():
        if key.startswith("method."):
            own = [known for known in defaults if known.startswith("method.")]
            raise UserError(f"The method {method} has no key {key}. {suggest(key, own)}")
        raise UserError(f"There is no config key {key}. {suggest(key, defaults)}")
    values = {key: _convert(key, value, defaults[key]) for key, value in values.items()}
    for key, (file, member) in python_files.own_code(values).items():
        values[key] = f"{file.resolve()}:{member}"
    values |= _one_encoder_for_a_file(values)
    validate(values := values | _from_hub(values, overrides))
    idle = [key for key, x in values.items() if is_for_training(key) and x != defaults[key]]
    if idle and not values["train.epochs"]:
        raise UserError(
            f"This config trains no network, so it has no use for {some(idle)}. Leave that out, "
            "or train one with --config=custom."
        )
    config = _nest(values).lock()
    Settings.of(config)  # which checks the method's keys, and those that it has to parse
    return config


def pin_paths(config: ConfigDict) -> ConfigDict:
    """The config with absolute paths, so that its run can be evaluated from anywhere."""
    pinned = copy.deepcopy(config)
    pinned.data.update(Settings.of(config).sets.absolute())
    return pinned
