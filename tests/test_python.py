"""The ways in from Python, and the docs' examples of them."""

import io
import pickle
import platform
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import cocl_jax
from scripts import write_api
from tests import helpers
from tests.helpers import cocl


def test_fit_on_arrays_gives_the_commands_model(photos, trained, tmp_path):
    paths = sorted(photos.glob("train/*/*.png"))
    images, labels = np.stack([Image.open(x) for x in paths]), [x.parent.name for x in paths]
    ours = cocl_jax.fit(images, labels, config=photos / "tiny.py", workdir=tmp_path)
    assert ours.predict(photos / "ood") == cocl_jax.Classifier.load(trained).predict(photos / "ood")
    assert (
        "training images" in cocl("evaluate", f"--workdir={tmp_path}", "--score=knn", status=1).err
    )
    with pytest.raises(cocl_jax.UserError, match="train data changed"):
        cocl_jax.fit(images[::-1], labels, config=photos / "tiny.py", workdir=tmp_path)


def test_fit_on_a_folder_keeps_nothing_unless_asked(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cocl_jax.runs.files.replacing", None)
    overrides = {"train.steps": 2, "data.test": "train"}
    classifier = cocl_jax.fit(photos / "test", config=photos / "tiny.py", overrides=overrides)
    assert classifier.class_counts.tolist() == [23, 20, 20, 20, 20] and not [*tmp_path.iterdir()]
    layer, images = classifier.encoder.weights["variables"]["params"]["classifier"], photos / "ood"
    logits = classifier.embed(images) @ layer["kernel"] + layer["bias"]
    np.testing.assert_allclose(logits, classifier.logits(images), atol=1e-5)
    assert pickle.loads(pickle.dumps(classifier)).predict(images) == classifier.predict(images)
    assert classifier.embed([]).shape == (0, 32)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((helpers.noise(4, 8, 8, 3),), "need their classes"),
        ((helpers.noise(4, 8, 8, 3), [0, 1]), "2 labels for 4 images"),
        ((helpers.noise(4, 8, 8, 3), ["a", None, "a", float("nan")]), "has one class"),
        (("photos/", "runs/birds"), "Write workdir="),
    ],
)
def test_fit_names_a_mistake(arguments, message):
    with pytest.raises(cocl_jax.UserError, match=message):
        cocl_jax.fit(*arguments, config="custom")


def test_bytes_open_files_and_rows_of_a_table_are_read_as_their_files(trained, photos):
    classifier, paths = cocl_jax.Classifier.load(trained), sorted(photos.glob("test/*/00.png"))
    contents, expected = [x.read_bytes() for x in paths], classifier.embed(paths)
    table = pd.DataFrame({"label": "robin", "File Name": map(str, paths)}, index=[*"abcde"])
    with paths[0].open("rb") as file:
        file.read(3)
        forms = contents, [file, *map(io.BytesIO, contents[1:])], table, table["File Name"]
        forms += [row for _, row in table.iterrows()], pd.DataFrame({"path": paths}).itertuples()
        forms += (pd.DataFrame({"image": [{"bytes": x, "path": None} for x in contents]}),)
        for form in forms:
            np.testing.assert_array_equal(classifier.embed(form), expected)
    assert [bool(x.error) for x in classifier.predict([contents[0], b"no"])] == [False, True]
    mistakes = {
        "have boxes": table.assign(xmin=0, ymin=0, xmax=4, ymax=4),
        "which of label, a is": table.rename(columns={"File Name": "a"}),
        "mode 'rb'": io.StringIO(),
    }
    for message, given in mistakes.items():
        with pytest.raises(cocl_jax.UserError, match=message):
            classifier.predict(given)


def test_the_api_page_follows_from_the_docstrings():
    assert write_api.page() == write_api.PAGE.read_text()


@pytest.mark.slow
def test_the_tour_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(f"{helpers.ROOT}/examples/tour.py")
    assert found["accuracy"] > 0.5 and found["auroc"] > 70
    assert found["metrics"]["accuracy"]["all"] > 60 and (tmp_path / "mlp.html").exists()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_a_call_keeps_freed_memory_only_while_it_runs():
    script = """
import numpy as np
from cocl_jax.support.allocator import keeping_freed_memory
def kept():
    np.ones(2**25).sum()
    return int(open("/proc/self/statm").read().split()[1]) * 4096 > 2**28
with keeping_freed_memory("cpu"):
    print(kept())
print(kept())
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env={})
    assert said.stdout.split() == ["True", "False"], said.stderr
