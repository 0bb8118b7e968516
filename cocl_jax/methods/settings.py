"""Settings that several methods share."""

from typing import Any

from cocl_jax.errors import UserError
from cocl_jax.methods.base import Batch


def by_benchmark(value: float | None, batch: Batch, cifar10: float, cifar100: float) -> float:
    """`value`, or else the published one: CIFAR-10's up to ten classes, CIFAR-100's beyond."""
    if value is not None:
        return value
    return cifar10 if len(batch.class_counts) <= 10 else cifar100


def fine_tuning(rate: float) -> dict[str, Any]:
    """The optimiser of EnergyOE's second stage, which later methods kept."""
    return {"optimizer": "sgd", "learning_rate": rate, "decay_every": "step"}


def require_two_stages(fine_tune_share: float) -> None:
    if not 0 < fine_tune_share < 1:
        raise UserError("method.fine_tune_share must lie strictly between 0 and 1.")
