"""A run's weights: its newest checkpoint, or one plain file if it trains nothing."""

import shutil
import tempfile
from typing import Any

import numpy as np
import safetensors.numpy
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from cocl_jax.errors import UserError
from cocl_jax.runs import files
from cocl_jax.support import buckets

UNTRAINED = "weights.safetensors"


def write_untrained(run: epath.Path, variables: dict[str, Any]) -> None:
    flat = {name: np.ascontiguousarray(x) for name, x in flatten_dict(variables, sep="/").items()}
    with files.replacing(run / UNTRAINED) as file, tempfile.TemporaryDirectory() as scratch:
        safetensors.numpy.save_file(flat, f"{scratch}/weights")  # `save` makes two copies in memory
        with open(f"{scratch}/weights", "rb") as saved:
            shutil.copyfileobj(saved, file)


def exist(run: epath.Path) -> bool:
    """Whether the run has trained any, or is saving, or has results from some."""
    is_fitted = all((run / x).exists() for x in (UNTRAINED, "calibration.npz"))
    return is_fitted or (run / "metrics.json").exists() or any((run / "checkpoints").glob("*"))


def newest(run: epath.Path) -> tuple[int, dict[str, Any]] | None:
    """The step, and a checkpoint's arrays. None before the first save."""
    if (run / "checkpoints").exists() or not (file := run / UNTRAINED).exists():
        from cocl_jax.runs import checkpoints  # orbax is slow to import

        return checkpoints.restore(run)
    try:
        local = buckets.local_copy(str(file)) if buckets.is_remote(file) else file
        return 0, {"variables": unflatten_dict(safetensors.numpy.load_file(local), sep="/")}
    except safetensors.SafetensorError as error:
        raise UserError(
            f"{file} is damaged. Delete it, and repeat the training command."
        ) from error
