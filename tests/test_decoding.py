"""The short cuts that make small images quick to read change no pixel and no order."""

import io
import threading

import numpy as np
import pytest
from PIL import Image

from cocl_jax.data import decoding, image_io
from cocl_jax.data.image_set import Files, ImageRef
from tests import helpers


def png(pixels, **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG", **options)
    return buffer.getvalue()


@pytest.mark.parametrize("shape", [(32, 32), (10, 47), (255, 3), (256, 4)])
@pytest.mark.parametrize("size", [16, 32])
def test_a_bare_png_has_the_pixels_that_pillow_gives(shape, size):
    raw = png(helpers.noise(*shape, 3))
    expected = Image.open(io.BytesIO(raw)).resize((size, size), Image.Resampling.BILINEAR)
    np.testing.assert_array_equal(image_io.resized(raw, size, "squash"), expected)


def test_a_small_png_keeps_its_turn_its_transparency_and_its_choice_of_bands():
    pixels, tags = helpers.noise(8, 8, 3), Image.Exif()
    tags[0x0112] = 3  # upside down
    np.testing.assert_array_equal(image_io.shown(png(pixels, exif=tags)), pixels[::-1, ::-1])
    clear = png(pixels, transparency=tuple(pixels[0, 0].tolist()))
    assert image_io.shown(clear).getpixel((0, 0)) == image_io.GROUND
    backwards = image_io.PixelRules(bands=(3, 2, 1))
    np.testing.assert_array_equal(image_io.shown(png(pixels), backwards), pixels[..., ::-1])


def test_tiny_large_damaged_and_absent_files_keep_their_places(tmp_path):
    contents = [png(helpers.noise(side, side, 3)) for side in (4, 80, 5, 90) * 5]
    contents[6] = contents[6][:45] + bytes(20) + contents[6][65:]
    paths = [tmp_path / f"{number}.png" for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    paths[9].unlink()
    refs = [ImageRef(str(path), Files(), str(path)) for path in paths]

    widths = decoding.each(lambda raw: image_io.shown(raw).width, refs, threads=3)

    assert [row for row, x in enumerate(widths) if isinstance(x, str)] == [6, 9]
    assert widths[:6] == [4, 80, 5, 90, 4, 80] and widths[12:] == [4, 80, 5, 90] * 2


def test_an_interruption_leaves_the_rest_of_the_work_undone():
    done = []

    def work(number):
        if not number:
            raise KeyboardInterrupt
        threading.Event().wait(0.01)
        done.append(number)

    with pytest.raises(KeyboardInterrupt):
        decoding.in_threads(work, range(3000), threads=2)
    assert len(done) < 2999
