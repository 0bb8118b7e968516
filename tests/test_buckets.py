"""Data and runs in a bucket of a Cloud Storage emulator on loopback."""

import json
import re
import subprocess
import sys
import time

import numpy as np
import pytest
from google.cloud import storage

from cocl_jax.cli import process
from tests import helpers, official
from tests.helpers import finish, start

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """Points every client at the emulator, and keeps each from looking for credentials."""
    port = helpers.free_port()
    address = f"http://127.0.0.1:{port}"
    settings = {
        "STORAGE_EMULATOR_HOST": address,
        "TENSORSTORE_GCS_HTTP_URL": address,
        "TENSORSTORE_GCS_HTTP_VERSION": "1.1",
        "GOOGLE_AUTH_TOKEN_FOR_TESTING": "anonymous",  # tensorstore then looks for no other
        "GCE_METADATA_ROOT": f"127.0.0.1:{port}",
        "GCE_METADATA_HOST": f"127.0.0.1:{port}",
        "GCE_METADATA_IP": f"127.0.0.1:{port}",
        "FSSPEC_GCS": json.dumps({"token": "anon"}),
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # that client knows no emulator
        "EPATH_USE_TF": "false",
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    command = [sys.executable, "-m", "tests.emulator", str(port)]
    with subprocess.Popen(command, cwd=helpers.ROOT, stderr=subprocess.DEVNULL) as emulator:
        try:
            yield storage.Client().get_bucket("pod")  # it retries until the emulator is up
        finally:
            emulator.kill()


def upload(bucket, prefix, files):
    for name, content in files.items():
        bucket.blob(f"{prefix}/{name}").upload_from_string(content, "application/octet-stream")


def upload_folder(bucket, prefix, folder):
    upload(bucket, prefix, {x.relative_to(folder): y for x, y in helpers.contents(folder).items()})


def download(bucket, prefix, folder):
    blobs = bucket.list_blobs(prefix=f"{prefix}/")
    files = {x.name.removeprefix(f"{prefix}/"): x.download_as_bytes() for x in blobs}
    helpers.write_files(folder, files)
    return folder


def complete_steps(bucket, run):
    names = "\n".join(blob.name for blob in bucket.list_blobs(prefix=f"{run}/checkpoints/"))
    return sorted(map(int, re.findall(r"checkpoints/(\d+)/commit_success.txt", names)))


def test_the_pod_recipe_survives_a_kill_and_ends_as_on_a_disk(bucket, host, two_hosts, tmp_path):
    def pod(*flags):
        command = host.address, "train", "--config=cifar100lt", *official.SMALL, *flags
        return two_hosts(*command, "--config.train.validate_every=6", module="tests.official")

    upload(bucket, "data", official.sc_ood())
    data = "--config.data.dir=gs://pod/data"
    finish(start(host.address, "prepare", "--config=cifar100lt", data, module="tests.official"))
    download(bucket, "data", tmp_path / "data")
    host.files.clear()
    for each in pod(f"--config.data.dir={tmp_path}/data", f"--workdir={tmp_path}/disk"):
        finish(each)

    place = data, "--workdir=gs://pod/runs/cifar100lt"
    processes = pod(*place, "--config.train.checkpoint_seconds=0")
    while len(complete_steps(bucket, "runs/cifar100lt")) < 2:
        assert processes[0].poll() is None, processes[0].communicate()
        time.sleep(0.05)
    for each in processes:
        each.kill()
        each.communicate()
    step = complete_steps(bucket, "runs/cifar100lt")[-1]
    upload(bucket, "runs/cifar100lt/checkpoints/12", {"state/_METADATA": b"{"})  # a cut save
    first, _ = map(finish, pod(*place))
    assert f"Resuming from step {step} of 12" in first.err and "damaged" not in first.err
    assert complete_steps(bucket, "runs/cifar100lt") == [step, 12]

    run = download(bucket, "runs/cifar100lt", tmp_path / "fetched")
    np.testing.assert_array_equal(helpers.state(run), helpers.state(tmp_path / "disk"))
    assert helpers.metrics(run) == helpers.metrics(tmp_path / "disk")
    assert helpers.metrics(run)["mean_is_papers"] and list(run.glob("tensorboard/events*"))
    assert "validation/auroc" in helpers.history(run)[-1]


def test_one_process_resumes_a_copied_run_and_evaluates_predicts_and_exports(
    bucket, tiny, photos, trained, tmp_path
):
    helpers.cocl("train", tiny, f"--workdir={tmp_path}/run", "--config.train.steps=50")
    upload_folder(bucket, "run", tmp_path / "run")
    upload_folder(bucket, "data", photos)
    run = "--workdir=gs://pod/run"
    finish(start("predict", run, photos / "ood"))
    assert not complete_steps(bucket, "run")  # reading it wrote nothing
    said = finish(start("train", tiny, run, "--config.data.dir=gs://pod/data")).err
    assert "Resuming from step 50 " in said
    finish(start("evaluate", run, "--output=gs://pod/out/metrics.json"))
    finish(start("predict", run, "gs://pod/data/ood", "--output=gs://pod/out/ood.csv"))
    assert "match JAX's" in finish(start("export", run, "--output=gs://pod/out/model.onnx")).err
    fetched, out = (download(bucket, name, tmp_path / "got" / name) for name in ("run", "out"))
    np.testing.assert_array_equal(helpers.state(fetched), helpers.state(trained))
    assert helpers.metrics(out) == helpers.metrics(trained)
    expected = helpers.cocl("predict", f"--workdir={trained}", photos / "ood").out
    assert (out / "ood.csv").read_text() == expected.replace(str(photos), "gs://pod/data")
    assert (out / "model.onnx").stat().st_size > 1000


def test_a_second_run_in_one_folder_is_refused(bucket, tiny):
    command = "train", tiny, "--workdir=gs://pod/run", "--config.train.epochs=100000"
    first = start(*command, "--config.train.checkpoint_seconds=1")
    try:
        while not complete_steps(bucket, "run"):
            assert first.poll() is None, first.communicate()
            time.sleep(0.05)
        said = start(*command).communicate(timeout=200)[1]
        assert "error: Another run is still using gs://pod/run." in said
        first.terminate()
        assert "The same command continues" in finish(first).err
    finally:
        first.kill()
    assert not list(bucket.list_blobs(prefix="run/.leases"))


def test_a_mistyped_bucket_gets_one_line(bucket, tiny):
    said = start("train", tiny, "--workdir=gs://pdo/run").communicate()[1]
    assert said.startswith("error: Cannot open gs://pdo: it does not exist.")
    assert said.count("\n") == 1


def test_commands_leave_the_service_account_visible(monkeypatch):
    monkeypatch.delenv("NO_GCE_CHECK")
    process.configure()
    assert not [name for name in process.os.environ if "GCE" in name]


def test_a_run_with_no_bucket_opens_no_connection(host, tmp_path):
    helpers.write_files(tmp_path, host.files | official.sc_ood())
    guard = (
        "import os, runpy, sys\n"
        "def refuse(event, _):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo', 'socket.gethostbyname'):\n"
        "        os._exit(7)\n"  # before anything is sent
        "del os.environ['NO_GCE_CHECK']\n"
        "sys.addaudithook(refuse)\n"
        "runpy.run_module('tests.official', run_name='__main__')"
    )
    flags = *official.SMALL, f"--config.data.dir={tmp_path}", f"--workdir={tmp_path}/run"
    command = [sys.executable, "-c", guard, host.address, "train", "--config=cifar100lt", *flags]
    assert subprocess.run(command, cwd=helpers.ROOT, capture_output=True).returncode == 0
