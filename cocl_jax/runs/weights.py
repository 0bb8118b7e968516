"""A run's weights: its newest checkpoint, or one plain file if it trains nothing."""

from typing import Any

import safetensors
from etils import epath

from cocl_jax.errors import UserError
from cocl_jax.runs import files

UNTRAINED = "weights.safetensors"


def write_untrained(run: epath.Path, variables: dict[str, Any]) -> None:
    with files.replacing(run / UNTRAINED) as file:
        files.write_tensors(file, variables)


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
        return 0, {"variables": files.read_tensors(file)}
    except safetensors.SafetensorError as error:
        raise UserError(
            f"{file} is damaged. Delete it, and repeat the training command."
        ) from error
