"""Joins the other hosts of a job. A run on one machine contacts nothing."""

import argparse
import logging
import os
import re
import socket
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from cocl_jax.errors import UserError, log

_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_PATIENCE_MS = 300_000
_TASKS = "SLURM_STEP_NUM_TASKS"  # set by srun, not by sbatch alone


def _tasks_on_this_node(environment: Mapping[str, str]) -> int:
    """Slurm writes two tasks on each of three nodes, and one on a fourth, as `2(x3),1`."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", "1"))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return by_node[int(environment.get("SLURM_NODEID", 0)) % len(by_node)]


def _gpus_per_task(environment: Mapping[str, str]) -> int:
    """Slurm writes two as `2`, `h100:2`, `cpu=8,gres/gpu=2` or `gres/gpu:h100:2`."""
    asked = f"gpu:{environment.get('SLURM_GPUS_PER_TASK')},{environment.get('SLURM_TRES_PER_TASK')}"
    found = re.search(r"gpu[^,]*?[:=](\d+)(?:,|$)", asked)
    return int(found[1]) if found else 0


def gpus_of_task(environment: Mapping[str, str]) -> list[int]:
    """Which of the GPUs that it sees a task of `srun` takes. Empty means all of them."""
    if chosen := environment.get("JAX_LOCAL_DEVICE_IDS"):
        return [int(number) for number in chosen.split(",")]
    tasks, place = _tasks_on_this_node(environment), int(environment.get("SLURM_LOCALID", 0))
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    count, asked = len(visible.split(",")) if visible else 0, _gpus_per_task(environment)
    # Under --gpu-bind=none a task sees more than it asked for.
    if tasks == 1 or (asked and count <= asked):
        return []
    count = count or tasks
    each = asked or max(1, count // tasks)
    return [(place * each + offset) % count for offset in range(each)]


def settings(flags: argparse.Namespace, environment: Mapping[str, str]) -> dict[str, Any] | None:
    """The arguments for `jax.distributed.initialize`, or None if this process is alone."""
    if "distributed" not in flags:
        return None
    names = ("coordinator_address", "num_processes", "process_id")
    given = {name: vars(flags)[name] for name in names if vars(flags)[name] is not None}
    if flags.distributed and _TASKS in environment:
        # JAX would give each task one GPU, however many it has.
        own = {"local_device_ids": gpus_of_task(environment)}
        return given | own | {"cluster_detection_method": "slurm"}
    if flags.distributed:
        return given
    if given:
        if len(given) < len(names) or not 0 <= flags.process_id < flags.num_processes:
            raise UserError("Give --coordinator_address, --num_processes and a lower --process_id.")
        given["cluster_detection_method"] = "deactivate"
        # Any other name may not be this machine's own, so JAX then listens on every interface.
        host = flags.coordinator_address.rpartition(":")[0]
        if host in _LOOPBACK and "JAX_COORDINATOR_BIND_ADDRESS" not in environment:
            given["coordinator_bind_address"] = flags.coordinator_address
        return given
    return {} if "," in environment.get("TPU_WORKER_HOSTNAMES", "") else None


def own_device(places: Sequence[str], process_id: int) -> int | None:
    """Processes that see the same GPUs take one each, in order. One that is alone takes all."""
    sharing = [other for other, place in enumerate(places) if place == places[process_id]]
    return sharing.index(process_id) if len(sharing) > 1 else None


def _open_only(gpus: Sequence[int]) -> None:
    """It must precede JAX's first use."""
    import jax

    for option in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
        jax.config.update(option, ",".join(map(str, gpus)) or "all")


def _share_gpus(process_id: int, count: int) -> None:
    """Between processes that were joined by manual flags."""
    from jax._src.distributed import global_state  # the only channel before the devices start

    store: Any = global_state.client
    place = f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    store.key_value_set(f"cocl/place/{process_id}", place)
    places = [store.blocking_key_value_get(f"cocl/place/{n}", _PATIENCE_MS) for n in range(count)]
    device = own_device(places, process_id)
    if device is not None and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        _open_only([device])


def join(flags: argparse.Namespace) -> None:
    arguments = settings(flags, os.environ)
    if arguments is None:
        if int(os.environ.get(_TASKS, 1)) > 1:
            _open_only(gpus_of_task(os.environ))
            if "distributed" in flags:
                log.info("Each task of this srun works on its own. --distributed would join them.")
        return
    import jax

    # JAX's own service would take SIGTERM, but not Ctrl-C. The training loop takes both.
    jax.config.update("jax_enable_preemption_service", False)
    # Only the first process would fill the cache. On a restart it would skip compiling, while the
    # others wait for its part in that.
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.distributed.initialize(**arguments)
        if arguments.get("cluster_detection_method") == "deactivate":
            _share_gpus(flags.process_id, flags.num_processes)
    except (ValueError, RuntimeError) as error:
        raise UserError(
            f"Cannot join the other hosts: {str(error).splitlines()[0]} "
            "Check --coordinator_address, --num_processes and --process_id."
        ) from error
    if jax.process_index():
        log.setLevel(logging.ERROR)


def has_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def leave(status: int) -> int:
    """After a failure, skips the farewell in which JAX would wait minutes for the other hosts."""
    if has_joined():
        sys.stderr.flush()
        os._exit(status)
    return status
