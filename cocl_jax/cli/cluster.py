"""Joins the other hosts of a job. A run on one machine contacts nothing."""

import argparse
import logging
import os
import sys
from collections.abc import Mapping
from typing import Any

from cocl_jax.errors import UserError


def settings(flags: argparse.Namespace, environment: Mapping[str, str]) -> dict[str, Any] | None:
    """The arguments for `jax.distributed.initialize`, or None if this process is alone."""
    if "distributed" not in flags:
        return None
    names = ("coordinator_address", "num_processes", "process_id")
    given = {name: vars(flags)[name] for name in names if vars(flags)[name] is not None}
    if flags.distributed:
        return given
    if given:
        if len(given) < len(names) or not 0 <= flags.process_id < flags.num_processes:
            raise UserError(
                "Give --coordinator_address, --num_processes and a --process_id below that number."
            )
        # Without a bind address, the coordinator would listen on every interface.
        bind = flags.coordinator_address
        return given | {"cluster_detection_method": "deactivate", "coordinator_bind_address": bind}
    if int(environment.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # set by srun, not by sbatch alone
        return {"cluster_detection_method": "slurm"}
    return {} if "," in environment.get("TPU_WORKER_HOSTNAMES", "") else None


def join(flags: argparse.Namespace) -> None:
    arguments = settings(flags, os.environ)
    if arguments is None:
        return
    import jax

    # JAX's own service would take SIGTERM, but not Ctrl-C. The training loop takes both.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        raise UserError(
            f"Cannot join the other hosts: {str(error).splitlines()[0]} "
            "Check --coordinator_address, --num_processes and --process_id."
        ) from error
    if jax.default_backend() == "cpu":
        # Only the first process caches, and with JAX 0.12 a restart that used its copy has hung.
        jax.config.update("jax_enable_compilation_cache", False)
    if jax.process_index():
        logging.getLogger("cocl_jax").setLevel(logging.ERROR)


def _has_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def explain(error: Exception) -> str | None:
    if _has_joined() and any(word in str(error) for word in ("Gloo", "NCCL", "UNAVAILABLE")):
        return "Lost contact with another host. Start the same command again on every host."
    return None


def leave(status: int) -> int:
    """After a failure, skips the farewell in which JAX would wait minutes for the other hosts."""
    if _has_joined():
        sys.stderr.flush()
        os._exit(status)
    return status
