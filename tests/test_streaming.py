import tarfile
import tracemalloc

import numpy as np
import pytest

from cocl_jax import UserError
from cocl_jax.data.decoding import Decoder
from cocl_jax.data.image_set import ImageRef, ImageSet, InMemory
from cocl_jax.data.pipeline.streaming import Stream
from cocl_jax.data.sources.names import Sources
from tests import helpers


def pixels(images, steps, seed=0, threads=2, crop=True, **share):
    stream = Stream(images, "training", Decoder(8, "squash", threads), crop, seed)
    return np.stack([batch for batch, _ in stream.batches(steps, 8, **share)])


def test_batches_depend_only_on_seed_and_step(photos):
    images = Sources().open(str(photos / "outliers"))
    whole = pixels(images, range(12))
    np.testing.assert_array_equal(pixels(images, range(7, 12), threads=1), whole[7:])
    shares = [pixels(images, range(12), host=host, hosts=2) for host in (0, 1)]
    np.testing.assert_array_equal(np.concatenate(shares, axis=1), whole)
    assert (pixels(images, range(12), seed=1) != whole).mean() > 0.9


def test_each_pass_holds_every_image_once(photos):
    passes = pixels(Sources().open(str(photos / "outliers")), range(10), crop=False).reshape(
        2, 40, -1
    )
    assert len(np.unique(passes[0], axis=0)) == 40
    np.testing.assert_array_equal(*(np.unique(one, axis=0) for one in passes))
    assert (passes[0] != passes[1]).any()


def test_unreadable_images_are_replaced_until_there_are_too_many(log):
    def with_broken(count):
        store = InMemory([b""] * count + list(helpers.noise(40 - count, 8, 8, 3)))
        return ImageSet.of([ImageRef(f"image {row}", store, row) for row in range(40)])

    assert pixels(with_broken(1), range(5)).any(axis=(2, 3, 4, 5)).all()
    assert "image 0" in log.text
    with pytest.raises(UserError, match="max_unreadable"):
        pixels(with_broken(9), range(5))


@pytest.mark.slow
def test_memory_stays_flat_when_the_data_grows_tenfold():
    def peak(count):
        images = Sources(image_size=64).open("noise:rademacher").take(np.arange(count))
        stream = Stream(images, "training", Decoder(64, "squash", 2), False, 0)
        tracemalloc.start()
        assert sum(len(labels) for _, labels in stream.batches(range(count // 20), 20)) == count
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2000) < 2 * peak(200)


@pytest.mark.slow
def test_imagenetlt_on_a_miniature_tree(tmp_path):
    """The shipped config at 224 pixels, with a narrow ResNet-50."""
    rng = np.random.default_rng(0)
    for name, folder, count in (
        ("ImageNet_LT_train", "imagenet", 7),
        ("ImageNet_LT_val", "imagenet", 3),
        ("imagenet_extra", "imagenet10k", 4),
        ("imagenet_1k_ood", "imagenet10k", 2),
    ):
        lines = []
        for number in range(count):
            path = f"{name}/n0{number % 3}/n0{number % 3}_{number}.JPEG"
            helpers.save(tmp_path / folder / path, helpers.noise(*rng.integers(60, 500, 2), 3))
            lines.append(f"{path} {2 - number % 3}" if folder == "imagenet" else path)
        (tmp_path / folder / f"{name}.txt").write_text("\n".join(lines))
    settings = {"data.dir": tmp_path, "model.width": 2, "model.cpu_convolution": False}
    settings |= {"train.batch_size": 2, "train.outlier_batch_size": 2, "train.steps": 2}
    settings["eval.acceptance"] = 0.7  # Three images cannot show a higher rate.
    flags = [f"--config.{key}={value}" for key, value in settings.items()]
    result = helpers.cocl("train", "--config=imagenetlt", f"--workdir={tmp_path}/run", *flags)
    found = helpers.metrics(tmp_path / "run")
    assert "streamed" in result.err
    assert [figures["training"] for figures in found["classes"].values()] == [2, 2, 3]
    assert (found["ood"]["imagenet_1k_ood"]["n_ood"], found["step"], found["mean_is_papers"]) == (
        2,
        2,
        True,
    )


def test_real_imagenet_images(real_data):
    path = f"{real_data}/imagenet_sample.tar"
    with tarfile.open(path) as archive:
        count = sum(member.isfile() for member in archive)
    batches = pixels(Sources().open(path), range(8))
    assert len(Sources().open(path)) == count == 59
    assert batches.any(axis=(2, 3, 4, 5)).all()
