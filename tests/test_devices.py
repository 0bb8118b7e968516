"""Several simulated devices, and several real processes on loopback."""

import csv
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import hlo
from tests import helpers
from tests.helpers import cocl, finish, start

pytestmark = pytest.mark.slow

# Plain SGD for a few steps keeps rounding errors small, and shows any error in a gradient's scale.
SHORT = "--config.train.optimizer=sgd", "--config.train.epochs=1", "--config.train.log_every=1"
SHORT += ("--config.model.name=stem_only",)  # several processes have no compilation cache
STREAMED = "--config.data.device_megabytes=0", "--config.data.crop=resized"


@pytest.mark.parametrize(("method", "network"), [("cocl", "tiny"), ("pascl", "stem_only")])
def test_gradients_terms_and_statistics_are_the_plain_ones_on_any_devices(
    tmp_path, method, network
):
    finish(start(method, network, tmp_path / "found.npz", devices=4, module="tests.gradients"))
    results = np.load(tmp_path / "found.npz")
    for layout in ("jit 1", "jit 4", "pmap 1", "pmap 4"):
        np.testing.assert_allclose(results[layout], results["plain"], 1e-5, 1e-5, err_msg=layout)


def test_several_devices_only_add_up_and_gather_what_the_loss_needs():
    script = (
        "from benchmarks.ours import setting; from tests import helpers\n"
        "from cocl_jax.training import parallel\n"
        "keys = {'model.name': 'stem_only', 'model.width': 4}\n"
        "step, state, data = setting('cifar100lt', keys, parallel.spread('jit'))\n"
        "print(step.devices.compile(step.one).lower(state, data).compile().as_text())"
    )
    options = {"env": os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, "cwd": helpers.ROOT, "text": True}
    program = subprocess.check_output([sys.executable, "-c", script], **options)
    kinds = [x.kind for x in hlo.launches_of_a_step(program, False, set()) if x.is_collective]
    assert set(kinds) == {"all-reduce", "all-gather"}
    assert kinds.count("all-gather") <= 3  # the labels, the logits and the features


def test_a_batch_that_the_devices_cannot_share(tiny, tmp_path):
    process = start(
        "train", tiny, f"--workdir={tmp_path}", "--config.train.batch_size=10", devices=4
    )
    assert process.communicate()[1].endswith("4 devices cannot share. Use 8 or 12.\n")


def assert_same_run(run, expected):
    np.testing.assert_allclose(helpers.state(run), helpers.state(expected), rtol=0, atol=1e-4)
    tables = [
        list(csv.DictReader((x / "scores.csv").read_text().splitlines())) for x in (run, expected)
    ]
    assert [row["path"] for row in tables[0]] == [row["path"] for row in tables[1]]
    assert len({row["path"] for row in tables[0]}) == len(tables[0]) == 103 + 21
    scores = [[float(row["ood_score"]) for row in table] for table in tables]
    np.testing.assert_allclose(*scores, atol=1e-3)


def test_a_checkpoint_moves_between_device_counts_and_modes(tiny, tmp_path):
    cocl("train", tiny, *SHORT, f"--workdir={tmp_path}/one")
    command = "train", tiny, *SHORT, f"--workdir={tmp_path}/many"
    cocl(*command, "--config.train.steps=3")
    finish(start(*command, "--config.train.steps=6", "--config.parallel=pmap", devices=2))
    assert "4 x CPU" in finish(start(*command, devices=4)).out
    assert_same_run(tmp_path / "many", tmp_path / "one")


def test_two_processes_stream_their_shares_and_match_one(tiny, tmp_path, two_hosts):
    command = "train", tiny, *SHORT, *STREAMED
    cocl(*command, f"--workdir={tmp_path}/one")
    first, second = map(
        finish, two_hosts(*command, f"--workdir={tmp_path}/two", "--config.parallel=pmap")
    )
    assert "on 2 hosts" in first.out and "Evaluated" not in second.out and not second.err
    assert helpers.saved_steps(tmp_path / "two") == [10]
    assert_same_run(tmp_path / "two", tmp_path / "one")


def test_two_processes_survive_a_kill_and_a_signal_to_one(tiny, tmp_path, two_hosts):
    cocl("train", tiny, *SHORT, f"--workdir={tmp_path}/one")
    run = tmp_path / "two"
    command = "train", tiny, *SHORT, f"--workdir={run}", "--config.train.checkpoint_seconds=0"
    first, second = two_hosts(*command)
    helpers.wait_for_a_save(first, run)
    for process in (second, first):  # a scheduler ends the job when one of its hosts dies
        process.kill()
        process.communicate()
    step = helpers.saved_steps(run)[-1]

    first, second = two_hosts(*command)
    helpers.wait_for_a_save(first, run, after=step)
    second.send_signal(signal.SIGTERM)
    messages = finish(first).err + finish(second).err
    assert f"Resuming from step {step} " in messages and "The same command continues" in messages

    for process in two_hosts(*command[:-1]):
        finish(process)
    assert_same_run(run, tmp_path / "one")
    assert [line["step"] for line in helpers.history(run)] == [*range(1, 11)]
