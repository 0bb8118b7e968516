"""What sets a threshold: held-out photos add up, copies count as one, and groups do not leak."""

import collections
import io
import shutil

import numpy as np
import pytest
from PIL import Image

from cocl_jax import Classifier, UserError, fit
from cocl_jax.data import datasets
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.image_set import ImageRef, ImageSet, InMemory
from cocl_jax.openset import folds, heads
from cocl_jax.reports import summary
from tests import helpers
from tests.helpers import cocl, refusal

PAIR = dict.fromkeys(helpers.COUNTS, 1)


@pytest.fixture
def small_val(photos, tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/train").symlink_to(photos / "train")
    helpers.write_classes(tmp_path / "set/val", PAIR, seed=9)
    return tmp_path / "set"


def known(source, config="custom", **keys):
    overrides = {"data.train": source} | {f"data.{name}": x for name, x in keys.items()}
    return datasets.read(helpers.settings(config, overrides).sets)


def test_a_small_val_folder_adds_to_the_folds(keys, small_val, photos):
    classifier = fit(small_val, overrides=keys)
    assert classifier.head.calibration.counts.sum() == 85 + 5
    assert all(row.is_unknown for row in classifier.predict(photos / "ood"))


def test_a_small_val_folder_adds_to_the_split_and_a_large_one_replaces_it(small_val, photos):
    found = known(small_val, test_share=0)
    given = [ref for ref in found.calibration.refs if "/val/" in ref.name]
    assert len(given) == 5 and len(found.calibration) >= 19
    assert len(known(photos / "train", test_share=0, calibration=photos / "test").train) == 85


def test_images_that_a_long_tailed_cut_drops_set_the_threshold(photos):
    found = known(photos / "test", None, imbalance=10, test_share=0)
    train, held_out = ({ref.name for ref in x.refs} for x in (found.train, found.calibration))
    assert len(train | held_out) == len(train) + len(held_out) == 103


def test_an_acceptance_that_the_photos_cannot_reach_is_refused(trained, photos):
    said = refusal("predict", f"--workdir={trained}", photos / "ood", "--acceptance=0.995")
    assert "at least 199 different photos" in said and "has 103" in said


def jpeg(image, **options):
    image.save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


def test_flipped_turned_resized_and_resaved_copies_are_one_photo():
    files = []
    for seed in range(12):
        image = helpers.scene(seed, 300).crop((0, 0, 300, 203))
        copies = [image, image.resize((150, 101)), *map(image.transpose, Image.Transpose)]
        files += [*map(jpeg, copies), jpeg(image, quality=40)]
    refs = [ImageRef(str(n), InMemory(files), n) for n in range(len(files))]
    found = near_copies.find(ImageSet.of(refs), PixelRules())
    assert found.copies.tolist() == found.photos.tolist() == np.repeat(range(12), 10).tolist()


def test_copies_share_a_fold_and_count_as_one(keys, tmp_path):
    for n in range(24):
        for turn in Image.Transpose:
            name = f"{'ab'[n % 2]}/{n:02}_{turn.value}.jpg"
            helpers.save(tmp_path / name, helpers.scene(n, 64).transpose(turn))
    train = known(tmp_path, "photos").train
    features = np.random.default_rng(0).normal(size=(len(train), 8))
    for mask in folds.split(train.labels, folds.groups_of(features, train.labels, train.groups)):
        assert set(mask.reshape(24, 7).sum(axis=1)) == {0, 7}
    assert "Repeats within train (24)" in cocl("check", tmp_path).out
    with pytest.raises(UserError, match=r"at least 49 different photos.*has 24"):
        fit(tmp_path, overrides=keys | {"eval.acceptance": 0.98})


def test_a_copy_in_val_does_not_set_the_threshold(small_val, photos, log):
    with Image.open(photos / "train/robin/03.png") as image:
        image.transpose(Image.Transpose.ROTATE_90).save(small_val / "val/robin/turned.png")
    assert len(known(small_val, "photos").calibration) == 5 and "turned.png" in log.text


def test_groups_that_lie_in_two_splits_are_named_and_measured_apart(keys, photos, tmp_path):
    rows = ["path,label,split,patient_id"]
    for split, offset in (("train", 0), ("test", 15)):
        for file in sorted(photos.glob(f"{split}/*/*")):
            rows.append(f"{file},{file.parent.name},{split},p{offset + int(file.stem) % 17}")
    (table := tmp_path / "all.csv").write_text("\n".join(rows))
    assert "Groups in both train and test (2)" in cocl("check", table).out
    flags = [f"--config.{key}={x}" for key, x in (keys | {"data.train": table}).items()]
    said = cocl("train", "--config=photos", *flags, f"--workdir={tmp_path}/run")
    assert "20 of the 103 test images share their group with training images: p15, p16" in said.err
    found = helpers.metrics(tmp_path / "run")["by_group"]
    verdicts = Classifier.load(tmp_path / "run").predict(photos / "test")
    new = [not x.is_unknown for x in verdicts if int(x.path[-6:-4]) % 17 > 1]
    assert (found["seen"]["images"], found["new"]["groups"]) == (20, 15)
    assert found["new"]["accepted"] == pytest.approx(100 * np.mean(new))
    assert "seen in training" in said.out and "one side" not in said.out


def test_no_figure_that_the_data_cannot_bear(keys, tmp_path):
    helpers.write_classes(tmp_path / "train", {"a": 12, "b": 12, "lone": 1})
    fit(tmp_path / "train", workdir=tmp_path / "run", overrides=keys)
    table = summary.accuracy(helpers.metrics(tmp_path / "run"))
    assert [row[1] for row in table.rows] == ["-", "-"] and "No image of lone" in table.as_text()
    assert heads._range(np.zeros(3), groups=20)["high"] == pytest.approx(16.1, abs=0.1)


@pytest.fixture
def corrected(photos, tmp_path):
    """Reads a copy of the training folder under corrections that were written for `old`."""
    shutil.copytree(photos / "train", tmp_path / "old")
    shutil.copytree(photos / "train", tmp_path / "new")

    def counts(*rows):
        (tmp_path / "c.csv").write_text("\n".join(["path,action,label,md5", *rows]))
        keys = {"data.train": tmp_path / "new", "data.corrections": tmp_path / "c.csv"}
        train = datasets.open_labelled(helpers.settings("photos", keys).sets, "train")
        return collections.Counter(train.classes())

    return counts


def test_corrections_find_their_photos_in_a_copied_or_moved_folder(corrected, tmp_path):
    import hashlib

    rows = [
        "old/robin/00.png,label,unknown",
        "old/robin/01.png,exclude,",
        "old/robin/02.png,outlier,",
    ]
    expected = helpers.COUNTS | {"robin": 21, "unknown": 7}
    assert corrected(*rows) == expected
    digests = [hashlib.md5((tmp_path / x.split(",")[0]).read_bytes()).hexdigest() for x in rows]
    shutil.rmtree(tmp_path / "old")
    assert corrected(*map(",".join, zip(rows, digests, strict=True))) == expected
    with pytest.raises(UserError, match="If that is now"):
        corrected(rows[1])


def test_a_folder_is_excluded_whole_and_one_of_two_copies_alone(corrected, tmp_path):
    shutil.copy(tmp_path / "new/robin/00.png", tmp_path / "new/robin/twin.png")
    found = corrected("new/unknown,exclude,", "new/robin/twin.png,exclude,")
    assert found == {name: x for name, x in helpers.COUNTS.items() if name != "unknown"}


def test_the_limits_of_corrections(corrected, tmp_path):
    np.save(tmp_path / "x.npy", helpers.noise(2, 8, 8, 3))
    with pytest.raises(UserError, match=r"x\.npy lacks it"):
        corrected(f"x.npy[{10**19}],exclude,")
    with pytest.raises(UserError, match="64 MB limit"):
        corrected(" " * 2**26)
