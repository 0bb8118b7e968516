"""A `.cocl` file: one safetensors file, with a run's record as JSON in its metadata."""

import json
from collections.abc import Mapping
from typing import Any

import safetensors
from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.runs import files

SUFFIX = ".cocl"
_KEY = "cocl"


def is_one(path: epath.Path) -> bool:
    return path.exists() and not path.is_dir()


def metadata(record: Mapping[str, Any]) -> dict[str, str]:
    return {_KEY: json.dumps(record)}


def record(path: epath.Path) -> dict[str, Any]:
    try:
        with safetensors.safe_open(files.local(path), "numpy") as file:
            found = json.loads(file.metadata()[_KEY])
        return found | {"step": int(found["step"]), "metrics": found["metrics"]}
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise UserError(
            f"{path} is damaged, or is not a saved model. Give a run's folder or a {SUFFIX} file."
        ) from error
