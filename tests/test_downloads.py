"""The built-in sets, from a loopback server that holds small files in the official formats."""

import json
import pickle
import sys

import numpy as np
import pytest

from cocl_jax import UserError, base_config
from cocl_jax.data import image_io
from cocl_jax.data.sources import cifar, downloads, prepared
from cocl_jax.data.sources.names import Sources
from cocl_jax.experiments import sweep
from cocl_jax.experiments.sweep import Cell
from cocl_jax.runs.config import resolve
from tests import helpers, official
from tests.helpers import cocl, refusal
from tests.official import IMAGES


def pixels(images):
    return np.stack([image_io.resized(ref.read(), 32, "squash") for ref in images.refs])


def test_prepare_fetches_everything_once_and_lists_the_rest(host, tmp_path):
    command = "prepare", "--config=cifar10lt", f"--config.data.dir={tmp_path}/data"
    result = cocl(*command, status=1)
    assert result.err.count("Jingkang50/ICCV21_SCOOD") == 3
    host.files.clear()
    assert cocl(*command, status=1).out == result.out
    sources = Sources(f"{tmp_path}/data")
    for source, count in {
        "cifar10:train": 200,
        "cifar100": 20,
        "random300k": 30,
        "svhn": 9,
    }.items():
        np.testing.assert_array_equal(pixels(sources.open(source)), IMAGES[:count])
    assert sources.open("cifar100:train").labels.tolist() == [*range(100)] * 2
    assert pixels(sources.open("dtd")).shape == (1, 32, 32, 3)
    assert sources.open("tfds:cocl_cifar10:train[:3]").classes() == [
        "class00",
        "class01",
        "class02",
    ]
    assert "tensorflow" not in sys.modules


def test_the_long_tailed_cut_keeps_the_first_images_in_file_order(host, tmp_path):
    data = {"dir": tmp_path, "train": "cifar10", "test": "cifar10", "imbalance": 10}
    known = helpers.known(**data)
    counts = [int(20 * 0.1 ** (c / 9)) for c in range(10)]
    rows = [row for row in range(200) if row // 10 < counts[row % 10]]
    np.testing.assert_array_equal(pixels(known.train), IMAGES[rows])
    assert len(known.test) == 20


@pytest.mark.parametrize(
    "damage", [lambda content: b"<html>Sign in</html>", lambda content: content[:999]]
)
def test_a_bad_download_is_not_kept(host, tmp_path, damage):
    host.files["test_32x32.mat"] = damage(official.files()["svhn"])
    with pytest.raises(ValueError, match="failed its checksum"):
        Sources(f"{tmp_path}/data").open("svhn")
    assert not [
        path for path in tmp_path.glob("data/**/*") if path.is_file() and path.stat().st_size
    ]


def test_an_interrupted_conversion_starts_again(host, tmp_path, monkeypatch):
    def interrupted(self):
        yield {"image": IMAGES[0]}
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(prepared.CoclSvhn, "splits", lambda self: {"test": interrupted(self)})
        Sources(f"{tmp_path}/data").open("svhn")
    assert len(Sources(f"{tmp_path}/data").open("svhn")) == 9


def test_a_file_put_there_by_hand_needs_no_download(host, tmp_path):
    (tmp_path / "test_32x32.mat").write_bytes(official.files()["svhn"])
    assert len(Sources(str(tmp_path), may_download=False).open("svhn")) == 9


def test_every_missing_training_set_is_listed_at_once(host, tmp_path):
    host.files.clear()
    flags = f"--config.data.dir={tmp_path}/data", f"--workdir={tmp_path}/run"
    message = refusal("train", "--config=cifar100lt", *flags)
    assert all(downloads.DOWNLOADS[name].url in message for name in ("cifar100", "random300k"))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("fault", ["cuts", "stalls"])
def test_a_broken_download_goes_on_where_it_stopped(host, tmp_path, monkeypatch, fault):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DOWNLOAD_TIMEOUT", 0.5)
    host.faults = [fault, "refuses"]
    with pytest.raises(UserError, match=r"HTTP 404\); the same command resumes after the 65,536"):
        Sources(str(tmp_path)).open("cifar10")
    np.testing.assert_array_equal(pixels(Sources(str(tmp_path)).open("cifar10")), IMAGES[:20])
    assert host.starts == [0, 65536, 65536]


def test_a_host_that_cannot_resume_sends_it_all_again(host, tmp_path):
    host.faults = ["cuts", "ignores ranges"]
    assert len(Sources(str(tmp_path)).open("cifar10")) == 20


def test_a_leftover_that_is_too_long_is_dropped(host, tmp_path):
    helpers.write_files(tmp_path / "tfds", {".svhn.download": bytes(10**6)})
    with pytest.raises(UserError, match="failed its checksum"):
        Sources(str(tmp_path)).open("svhn")
    assert len(Sources(str(tmp_path)).open("svhn")) == 9


COPIES = {
    "cifar-10-batches-py": lambda: official.torchvision_files(10),
    "cifar-100-python": lambda: official.torchvision_files(100, protocol=4, order="F"),
    "cifar10/plain_text": lambda: official.parquet_files(10),
    "cifar100/cifar100": lambda: official.parquet_files(100),
}


@pytest.mark.parametrize("folder", COPIES)
def test_cifar_as_people_have_it(tmp_path, folder):
    helpers.write_files(tmp_path / folder, COPIES[folder]())
    classes = 100 if "100" in folder else 10
    train = Sources(str(tmp_path), may_download=False).open(f"cifar{classes}:train")
    np.testing.assert_array_equal(pixels(train), IMAGES)
    assert train.classes() == [f"class{row % classes:02}" for row in range(200)]


def test_hugging_faces_cifar_100_gets_the_publishers_names(monkeypatch):
    names = ["couch", "cra", "crocodile"]
    monkeypatch.setattr(official, "class_names", lambda _: names)
    found = cifar.read(official.parquet_files(100), 100)[0]
    assert found == ["couch", "crab", "crocodile"]


def test_a_pickle_of_python_2_as_cifar_is_published():
    planes = IMAGES[:2].transpose(0, 3, 1, 2).tobytes()
    array = (
        b"cnumpy.core.multiarray\n_reconstruct\nq\3cnumpy\nndarray\nq\4K\0\x85U\1b\x87Rq\5(K\1K\2"
        b"M\0\x0c\x86cnumpy\ndtype\nq\6U\2u1K\0K\1\x87Rq\7(K\3U\1|NNNJ\xff\xff\xff\xffJ\xff\xff"
        b"\xff\xffK\0tb\x89T\0\x18\0\0" + planes + b"tb"
    )
    batch = b"\x80\2}q\1(U\4dataq\2" + array + b"U\x0bfine_labelsq\x08]q\t(K\x13K\x1deu."
    assert pickle.loads(batch, encoding="latin1")["data"].shape == (2, 3072)
    files = official.torchvision_files(100) | {"train": batch}
    images, labels = cifar.read(files, 100)[1]["train"]
    np.testing.assert_array_equal(images, IMAGES[:2])
    assert labels.tolist() == [19, 29]


def test_a_pickle_is_never_run_and_a_damaged_copy_is_named(tmp_path):
    files = official.torchvision_files(10)
    files["data_batch_2"] = f"cos\nmkdir\n(V{tmp_path}/ran\ntR.".encode()
    helpers.write_files(tmp_path / "cifar-10-batches-py", files)
    with pytest.raises(UserError, match="cifar-10-batches-py is not a whole CIFAR-10"):
        Sources(str(tmp_path), may_download=False).open("cifar10")
    assert not (tmp_path / "ran").exists()


def test_batches_in_the_archives_order_are_put_back():
    first = ["69941", "16688", "85069", "06027", "18515"]  # as the five official batches begin
    labels = np.array([np.resize([*map(int, digits)], 10_000) for digits in first])
    rows, order = np.arange(50_000).reshape(5, -1), [3, 2, 1, 4, 0]
    ordered = cifar._in_published_order(cifar.Split(rows[order].ravel(), labels[order].ravel()))
    assert ordered.images.tolist() == list(range(50_000))
    with pytest.raises(ValueError, match="shuffled"):
        cifar._in_published_order(cifar.Split(rows.ravel(), np.sort(labels.ravel())))


@pytest.mark.slow
def test_the_mean_is_the_papers_only_with_all_six_of_sc_oods_lists(host, tmp_path):
    flags = *official.SMALL, f"--config.data.dir={tmp_path}", "--config.train.steps=1"
    cocl("train", "--config=cifar100lt", *flags, f"--workdir={tmp_path}/run")
    found = helpers.metrics(tmp_path / "run")
    assert found["ood"]["svhn"]["n_ood"] == 9 and found["mean_is_papers"] is False
    helpers.write_files(tmp_path, official.sc_ood())
    cocl("evaluate", f"--workdir={tmp_path}/run", f"--output={tmp_path}/again.json")
    found = json.loads((tmp_path / "again.json").read_text())
    assert [(x["n_id"], x["n_ood"]) for x in found["ood"].values()] == [(21, 2)] * 6
    assert found["mean_is_papers"] is True
    (tmp_path / "scood/imglist/benchmark_cifar100/test_svhn.txt").unlink()
    assert "not over the paper's" in cocl("evaluate", f"--workdir={tmp_path}/run").out


@pytest.mark.parametrize("name", ["imagenet_extra", "imagenet_extra_1k_wnid_list_picture"])
def test_the_imagenet_lists_under_either_name(tmp_path, name):
    helpers.save(tmp_path / "imagenet10k/n01/n01_1.JPEG", IMAGES[0], format="JPEG")
    (tmp_path / "imagenet10k" / f"{name}.txt").write_text("n01/n01_1.JPEG\n")
    assert len(Sources(str(tmp_path)).open(base_config("imagenetlt").data.outliers)) == 1


def test_a_study_finds_the_results_that_earlier_formats_named(tmp_path):
    config = resolve(base_config("small_protocol"), {})
    old_patt = {"method.name": "patt", "train.equal_passes": True, "method.unit_features": True}
    for name, keys in {"cocl-ef5d9cce-seed0": {}, "patt-52631fee-seed0": old_patt}.items():
        helpers.write_files(
            tmp_path, {f"results/{name}.json": json.dumps({"metrics": name}).encode()}
        )
        assert sweep.result(tmp_path, Cell("", resolve(config, keys), config)) == name
    other = resolve(config, {"data.color_profiles": True})  # today's default, which it did not have
    assert sweep.result(tmp_path, Cell("", other, other)) is None
