"""Every cache is private, has a limit, notices damage, and has all that matters in its key."""

import dataclasses
import os
import sqlite3
import subprocess
import sys

import fsspec
import numpy as np
import pytest

from cocl_jax.encoders import feature_cache
from cocl_jax.encoders.backbones import BACKBONES
from cocl_jax.support import buckets, cache
from tests import helpers


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "cocl-jax"


def test_the_cache_is_closed_to_others_and_theirs_is_not_used(folder, monkeypatch, log):
    folder.mkdir(0o755)
    cache.Store("a", 1).put({b"key": b"value"})
    assert folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    store = cache.Store("a", 1)
    assert store.get([b"key"]) == {}
    store.put({b"key": b"other"})
    assert "another user" in log.text


def test_features_keep_to_their_limit_and_a_look_up_writes_nothing(folder, monkeypatch):
    monkeypatch.setenv("COCL_FEATURE_CACHE_MEGABYTES", "1")
    store, file = feature_cache.open_store(), folder / "features.sqlite"
    assert store.get([b"0 0"]) == {} and not file.exists()
    for batch in range(20):
        store.put({b"%d %d" % (batch, n): bytes(1536) for n in range(100)})
    before = cache.version_of(file)
    assert store.get([b"0 0", b"19 99"]) == {b"19 99": bytes(1536)}
    assert 2**19 < file.stat().st_size <= 2**20 and cache.version_of(file) == before


@pytest.mark.parametrize("damage", ["zeroblob(20)", "substr(value, 1, 12)", "'text'", "NULL", "7"])
def test_a_damaged_row_or_database_is_made_again(folder, damage):
    store, values = cache.Store("a", 1), {b"one": b"twelve bytes", b"two": b"2"}
    store.put(values)
    with sqlite3.connect(folder / "a.sqlite") as db:
        db.execute(f"UPDATE entries SET value = {damage} WHERE rowid = 1")
    assert store.get([*values]) == {b"two": b"2"}
    (folder / "a.sqlite").write_bytes(b"not a database" * 99)
    assert store.get([*values]) == {}
    store.put(values)
    assert store.get([*values]) == values


def test_the_key_of_features_follows_the_normalisation_and_the_code(keys, tmp_path, monkeypatch):
    def key(**changes):
        model = helpers.settings("photos", keys | changes).model
        return feature_cache.identity(model, {"params": {"backbone": np.ones(3)}})

    found = [key(), key(**{"model.middle_tokens": False})]
    assert key(**{"model.pretrained": "moved.safetensors"}) == found[0]
    for change in ({"mean": (0.5,) * 3}, {"std": (0.5,) * 3}):
        entry = dataclasses.replace(BACKBONES["tiny_vit"], **change)
        monkeypatch.setitem(BACKBONES, "tiny_vit", entry)
        found.append(key())
    for text in ("", "# edited"):
        (tmp_path / "net.py").write_text(f"from flax.linen import Dense as Net  {text}")
        found.append(key(**{"model.name": f"{tmp_path}/net.py:Net"}))
    helpers.write_files(tmp_path, {"encoders/vit.py": b"another version"})
    monkeypatch.setattr(feature_cache, "_PACKAGE", tmp_path)
    assert len({*found, key()}) == 7


def test_pruning_takes_what_was_used_longest_ago(folder):
    files = {"old/a": bytes(2**19), "middle": bytes(2**19), "new": bytes(2**19)}
    helpers.write_files(folder, files)
    for moment, name in ((1, "old/a"), (1, "old"), (2, "middle")):
        os.utime(folder / name, (moment, moment))
    cache.prune(folder, 1)
    assert sorted(x.name for x in folder.iterdir()) == ["middle", "new"]
    cache.prune(folder, 0, spared_seconds=3600)
    assert [x.name for x in folder.iterdir()] == ["new"]


def test_a_damaged_copy_from_a_bucket_is_fetched_again(monkeypatch):
    memory = fsspec.filesystem("memory")
    memory.pipe("/photos/a.tar", b"whole")
    monkeypatch.setattr(buckets, "filesystem", lambda _: memory)
    buckets.local_copy("memory:///photos/a.tar").write_bytes(b"wrong")
    assert buckets.local_copy("memory:///photos/a.tar").read_bytes() == b"whole"


def python(script, **variables):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", script]
    subprocess.run(command, env=environment | variables, cwd=helpers.ROOT, check=True)


@pytest.mark.slow
def test_a_compiled_program_that_is_cut_off_is_replaced(folder):
    script = "from cocl_jax.cli import process; process.configure(); import jax; jax.jit(abs)(-1)"
    python(script)
    (file,) = folder.glob("compiled/jit_abs*")
    size = file.stat().st_size
    file.write_bytes(file.read_bytes()[: size // 2])
    python(script)
    assert file.stat().st_size > 0.9 * size


@pytest.mark.slow
def test_a_kernel_library_that_is_cut_off_is_built_again(folder):
    script = (
        "from cocl_jax.encoders.kernels import library as x; x._FLAGS += '-O0',; assert x.load()"
    )
    python(script)
    (file,) = folder.glob("kernels/*.so")
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    python(script)
    assert file.stat().st_size == len(whole)
