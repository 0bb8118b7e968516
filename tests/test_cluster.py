"""Which processes train together, and on which GPUs. Slurm's environments are made up."""

import pytest

from cocl_jax.cli import cluster, flags
from tests import helpers

EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


def srun(tasks_by_node, node=0, place=0, tasks=2):
    names = "STEP_TASKS_PER_NODE", "NODEID", "LOCALID", "STEP_NUM_TASKS", "NTASKS"
    values = tasks_by_node, node, place, tasks, tasks
    return {f"SLURM_{name}": str(value) for name, value in zip(names, values, strict=True)}


def settings(environment, *more):
    return cluster.settings(flags.parse(["train", "--config=demo", *more]), environment)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, None),
        (srun("4", tasks=4), None),
        ({"TPU_WORKER_HOSTNAMES": "alone"}, None),
        ({"TPU_WORKER_HOSTNAMES": "a,b"}, {}),
    ],
)
def test_without_a_flag_only_the_hosts_of_a_pod_join(environment, expected):
    assert settings(environment) == expected


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        (srun("1(x4)", node=3) | EIGHT, []),
        (srun("8(x4)", node=3, place=5) | EIGHT, [5]),
        (srun("2(x3),1", node=2, place=1) | EIGHT, [4, 5, 6, 7]),
        (srun("2(x3),1", node=3) | EIGHT, []),
        (srun("4", place=3), [3]),
        (srun("4", place=3) | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (srun("4", place=3) | {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, []),
        (srun("2") | {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_TRES_PER_TASK": "gres/gpu=2"}, []),
        # With --gpu-bind=none, each sees all the GPUs of its node.
        (srun("8", place=5) | EIGHT | {"SLURM_GPUS_PER_TASK": "1"}, [5]),
        (srun("4", place=1) | EIGHT | {"SLURM_GPUS_PER_TASK": "h100:2"}, [2, 3]),
        (srun("2", place=1) | EIGHT | {"SLURM_TRES_PER_TASK": "cpu=12,gres/gpu=2"}, [2, 3]),
        (srun("2", place=1) | EIGHT | {"SLURM_TRES_PER_TASK": "gres/gpu:h100:4"}, [4, 5, 6, 7]),
        (srun("2", place=1) | EIGHT | {"SLURM_TRES_PER_TASK": "cpu=12"}, [4, 5, 6, 7]),
        (srun("1(x2)") | EIGHT | {"JAX_LOCAL_DEVICE_IDS": "2,3"}, [2, 3]),
    ],
)
def test_the_tasks_of_a_node_share_all_of_its_gpus(environment, expected):
    assert settings(environment, "--distributed")["local_device_ids"] == expected


@pytest.mark.parametrize(
    ("address", "environment", "bound"),
    [
        ("127.0.0.1:9", {}, "127.0.0.1:9"),
        ("node1:9", {}, None),  # which Debian maps to 127.0.1.1, out of the others' reach
        ("localhost:9", {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:9"}, None),
    ],
)
def test_the_coordinator_listens_where_the_others_can_reach_it(address, environment, bound):
    manual = f"--coordinator_address={address}", "--num_processes=2", "--process_id=0"
    found = settings(environment, *manual)
    assert found.get("coordinator_bind_address") == bound
    assert found["cluster_detection_method"] == "deactivate"


def test_processes_on_one_host_take_a_device_each():
    places = ["a", "b", "a", "c", "b"]
    assert [cluster.own_device(places, n) for n in range(5)] == [0, 0, 1, None, 1]


def joined(processes):
    """Of each: the GPUs that JAX would open, whether it caches, and the number of processes."""
    return [helpers.finish(each).out.splitlines()[-1] for each in processes]


@pytest.mark.slow
def test_two_processes_on_one_host_open_a_device_each_and_share_no_cache(two_hosts):
    assert joined(two_hosts(module="tests.joined")) == ["0 False 2", "1 False 2"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "more", "expected"),
    [
        (1, [], ["0,1,2,3 True 1", "4,5,6,7 True 1"]),
        (2, [], ["all True 1"] * 2),
        (1, ["--distributed"], ["0,1,2,3 False 2", "4,5,6,7 False 2"]),
        (2, ["--distributed"], ["all False 2"] * 2),
    ],
)
def test_two_tasks_of_srun_join_only_if_asked(nodes, more, expected):
    port = str(helpers.free_port())
    job = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "JAX_COORDINATOR_PORT": port}
    job |= EIGHT | {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    tasks = [srun("2", place=n) if nodes == 1 else srun("1(x2)", node=n) for n in (0, 1)]
    processes = [
        helpers.start(*more, module="tests.joined", env=job | task | {"SLURM_PROCID": str(n)})
        for n, task in enumerate(tasks)
    ]
    assert joined(processes) == expected
