"""Deep colour, pages and bands, no data, colour profiles and the less common formats."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings, strategies as st
from PIL import Image, ImageCms

from cocl_jax import Classifier, UserError, fit
from cocl_jax.data import decoding, image_io
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.image_set import ImageRef, InMemory
from cocl_jax.data.sources.inputs import as_images
from tests import helpers
from tests.test_pixels import encoded

BANDS = helpers.noise(16, 12, 5) // 2 + 20  # never at an end of the range
RGB = BANDS[..., :3]
DEEP = RGB.astype(np.uint16) * 16
TWELVE_BITS = PixelRules(span=(0, 4080))


def tiff(values, **options):
    tifffile.imwrite(buffer := io.BytesIO(), values, **options)
    return buffer.getvalue()


def shown(raw, pixel_rules=TWELVE_BITS):
    return np.asarray(image_io.shown(raw, pixel_rules))


def pages(values):
    first, *others = (Image.fromarray(values[..., n]) for n in range(values.shape[2]))
    return encoded(first, "TIFF", save_all=True, append_images=others)


DEEP_FILES = {
    "PNG": imagecodecs.png_encode(DEEP),
    "JPEG 2000": imagecodecs.jpeg2k_encode(DEEP, reversible=True),
    "TIFF": tiff(DEEP, photometric="rgb", compression="lzw"),
    "planes": tiff(DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
    "floats": tiff(np.float32(DEEP), photometric="minisblack", planarconfig="contig"),
    "pages": pages(DEEP),
    "a stack in depth": tiff(
        np.stack([DEEP, 0 * DEEP]).transpose(0, 3, 1, 2), imagej=True, metadata={"axes": "ZCYX"}
    ),
}


@pytest.mark.parametrize("kind", DEEP_FILES)
def test_deep_colour_keeps_its_contrast(kind):
    np.testing.assert_array_equal(shown(DEEP_FILES[kind]), RGB)
    if kind != "a stack in depth":
        assert image_io.extremes(DEEP_FILES[kind], PixelRules()) == (DEEP.min(), DEEP.max())


@pytest.mark.parametrize(
    "raw",
    [
        pages(BANDS[..., :4]),
        encoded(Image.fromarray(BANDS[..., :4]), "TIFF"),
        encoded(Image.fromarray(BANDS[..., :4]), "PNG"),
        tiff(BANDS[..., :4], photometric="rgb", extrasamples=["assocalpha"]),
        tiff(BANDS[..., :4], photometric="minisblack", planarconfig="contig"),
    ],
    ids=range(5),
)
def test_the_first_three_bands_are_used_unless_a_key_picks_others(raw):
    np.testing.assert_array_equal(shown(raw), RGB)
    np.testing.assert_array_equal(shown(raw, PixelRules(bands=(4, 1, 2))), BANDS[..., [3, 0, 1]])
    np.testing.assert_array_equal(shown(raw, PixelRules(bands=(2,))), BANDS[..., 1])
    assert image_io.unused_bands(raw, PixelRules()).startswith("4 pages or bands")
    with pytest.raises(UserError, match="asks for band 5, but it has 4"):
        shown(raw, PixelRules(bands=(5,)))


def test_a_file_that_pillow_has_opened_keeps_its_pages(tmp_path):
    (tmp_path / "a.tif").write_bytes(pages(RGB))
    with Image.open(tmp_path / "a.tif") as image:
        (ref,) = as_images(image, helpers.settings().sets.sources)
    np.testing.assert_array_equal(shown(ref.read()), RGB)


def test_a_stored_run_goes_on_reading_as_pillow_does():
    np.testing.assert_array_equal(shown(pages(RGB), PixelRules(bands=None)), RGB[..., 0])
    np.testing.assert_array_equal(shown(DEEP_FILES["PNG"], PixelRules(bands=None)), DEEP >> 8)


@pytest.mark.parametrize(("dtype", "mark"), [("i2", -9999), ("f4", -3.4e38), ("u2", 65535)])
def test_no_data_is_grey_and_outside_the_range(dtype, mark):
    values = DEEP[..., 0].astype(dtype)
    values[:4] = mark
    raw = tiff(values, extratags=[(42113, "s", 0, str(mark))])
    assert image_io.extremes(raw, PixelRules()) == (values[4:].min(), values[4:].max())
    assert (shown(raw)[:4] == 128).all() and (shown(raw)[4:] == RGB[4:, :, :1]).all()


def linear_profile():
    """sRGB's, with a gamma of 1 for each of its curves."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    for name in (b"rTRC", b"gTRC", b"bTRC"):
        (start,) = struct.unpack_from(">I", profile, profile.index(name) + 4)
        profile[start : start + 14] = b"curv" + struct.pack(">IIH", 0, 1, 256)
    return bytes(profile)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
def test_colours_are_converted_by_their_profile(kind):
    raw = encoded(Image.fromarray(RGB), kind, icc_profile=linear_profile(), lossless=True)
    expected = 255 * (1.055 * (RGB / 255) ** (1 / 2.4) - 0.055)  # sRGB's curve
    np.testing.assert_allclose(shown(raw), expected, atol=1.5)
    np.testing.assert_array_equal(shown(raw, PixelRules(color_profiles=False)), RGB)
    damaged = encoded(Image.fromarray(RGB), kind, icc_profile=b"no profile", lossless=True)
    np.testing.assert_array_equal(shown(damaged), RGB)


@pytest.mark.parametrize("suffix", [".jp2", ".tga", ".pcx", ".qoi"])
def test_less_common_formats(tmp_path, suffix):
    helpers.save(tmp_path / f"a{suffix}", RGB)
    (ref,) = helpers.settings().sets.sources.open(str(tmp_path)).refs
    np.testing.assert_array_equal(shown(ref.read()), RGB)


def test_a_tiff_past_the_limit_is_refused_by_its_header():
    with tifffile.TiffFile(buffer := io.BytesIO(tiff(DEEP, metadata=None))) as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(60_000)
    with pytest.raises(UserError, match="more than 170,000,000 pixels"):
        shown(buffer.getvalue())


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.sampled_from([*DEEP_FILES.values()]), st.integers(0, 300), st.binary(max_size=3))
def test_a_damaged_file_gives_pixels_or_a_cause(raw, start, patch):
    ref = ImageRef("a", InMemory([raw[:start] + patch + raw[start + len(patch) :]]), 0)
    found = decoding.attempt(ref, decoding.Decoder(8, "squash", pixel_rules=TWELVE_BITS).resized)
    assert found if isinstance(found, str) else found.shape == (8, 8, 3)


def test_a_run_finds_the_range_and_keeps_its_bands(keys, tmp_path):
    for n in range(20):
        values = helpers.noise(12, 12, 4, seed=n).astype(np.uint16) * 16
        helpers.write_files(tmp_path, {f"train/{n % 2}/{n}.tif": pages(values)})
    fit(tmp_path / "train", workdir=tmp_path / "run", overrides=keys | {"data.bands": "4,1,2"})
    pixel_rules = Classifier.load(tmp_path / "run").settings.decoder.pixel_rules
    assert (pixel_rules.span, pixel_rules.bands) == ((0, 4080), (4, 1, 2))
