"""Pixels as a viewer shows them."""

import io
import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image

from cocl_jax import Classifier, fit
from cocl_jax.classifier import export
from cocl_jax.data import image_io
from cocl_jax.data.pipeline.augment import Augmentation
from cocl_jax.data.sources.inputs import as_images
from cocl_jax.data.sources.names import Sources
from tests import helpers

PIXELS = helpers.noise(8, 8, 3)


def encoded(image, kind="PNG", **options):
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def seen(raw, **pixel_rules):
    return image_io.resized(raw, 8, "squash", rules=image_io.PixelRules(**pixel_rules))


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
@pytest.mark.parametrize("ink", [0, 255])
def test_ink_shows_on_grey_and_hidden_colours_do_not(mode, ink):
    pixels = np.dstack([PIXELS, np.zeros((8, 8), np.uint8)])
    pixels[:4] = ink, ink, ink, 255
    raw = encoded(Image.fromarray(pixels).convert(mode))
    assert (seen(raw)[:4] == ink).all() and (seen(raw)[4:] == 128).all()


def test_a_stored_run_goes_on_ignoring_transparency():
    np.testing.assert_array_equal(
        seen(np.dstack([PIXELS, PIXELS[..., 0]]), has_ground=False), PIXELS
    )


def test_a_32_bit_file_of_eight_bit_values():
    raw = encoded(Image.fromarray(PIXELS[..., 0].astype(np.int32)), "TIFF")
    np.testing.assert_array_equal(seen(raw)[..., 1], PIXELS[..., 0])


def test_narrow_16_bit_images_share_one_stored_range(keys, tmp_path):
    for n in range(20):
        frame = (
            51200 + 500 * (n % 2) + np.random.default_rng(n).permutation(np.linspace(0, 500, 784))
        )
        helpers.save(tmp_path / f"train/{n % 2}/{n}.png", frame.reshape(28, 28).astype(np.uint16))
    for _ in range(2):  # the second resumes
        fit(tmp_path / "train", workdir=tmp_path / "run", overrides=keys)
    classifier = Classifier.load(tmp_path / "run")
    assert export.metadata(classifier)["pixel_range"] == "[51200.0, 52200.0]"
    warm = classifier.settings.decoder.resized((tmp_path / "train/1/1.png").read_bytes())
    assert (warm.min(), warm.max()) == (128, 255)


def test_one_array_with_its_channels_first():
    (ref,) = as_images(PIXELS.transpose(2, 0, 1), Sources())
    np.testing.assert_array_equal(seen(ref.read()), PIXELS)


@pytest.mark.parametrize(
    "block", [b"", b"garbage!", b"II*\0\xff\xff\xff\x7f", b"MM\0*\0\0\0\x08\0\x09\x01\x12"]
)
def test_a_damaged_exif_block_is_passed_over(block):
    image = Image.fromarray(PIXELS)
    damaged = encoded(image, "JPEG", exif=b"Exif\0\0" + block, dpi=(72, 72))
    np.testing.assert_array_equal(seen(damaged), seen(encoded(image, "JPEG")))


@pytest.mark.parametrize("kind", ["TIFF", "PNG"])
def test_a_turned_file_is_cropped_as_its_upright_twin(kind):
    upright, exif = helpers.noise(20, 60, 3), Image.Exif()
    exif[0x0112] = 6
    turned = encoded(Image.fromarray(np.rot90(upright)), kind, exif=exif)
    for seed in range(5):
        crops = [
            image_io.random_resized_crop(x, 8, np.random.default_rng(seed))
            for x in (turned, upright)
        ]
        np.testing.assert_array_equal(*crops)


@pytest.mark.parametrize(
    ("flip", "count"), [("none", 1), ("horizontal", 2), ("both", 4), ("turns", 8)]
)
def test_flips(flip, count):
    views = Augmentation("none", False, flip=flip)(
        jax.random.split(jax.random.key(0), 64), np.stack([PIXELS] * 64)
    )
    ways = [PIXELS, PIXELS[:, ::-1], PIXELS[::-1], PIXELS[::-1, ::-1]]
    ways += [x.swapaxes(0, 1) for x in ways]
    assert {np.uint8(np.rint(255 * x)).tobytes() for x in np.asarray(views)} == {
        x.tobytes() for x in ways[:count]
    }


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_huge_16_bit_image_takes_under_a_gigabyte(tmp_path):
    Image.new("I;16", (13000, 13000), 3000).save(tmp_path / "a.png", compress_level=1)
    code = (
        "import sys; from cocl_jax.data import image_io;"
        "raw = open(sys.argv[1], 'rb').read(); image_io.extremes(raw, image_io.PixelRules());"
        "print(image_io.resized(raw, 8, 'squash').max(), open('/proc/self/status').read())"
    )
    said = subprocess.check_output(
        [sys.executable, "-c", code, tmp_path / "a.png"], text=True
    ).split()
    assert said[0] == "12" and int(said[said.index("VmHWM:") + 1]) < 900_000
