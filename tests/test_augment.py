import colorsys

import jax
import numpy as np
import pytest
from PIL import Image, ImageEnhance
from scipy import ndimage
from sklearn.metrics import roc_auc_score

from cocl_jax.data.pipeline import augment
from cocl_jax.training.step import batch_rows
from tests.helpers import noise

IMAGE = noise(12, 12, 3)
PLANES = tuple(IMAGE.transpose(2, 0, 1) / np.float32(255))


def augmented(count, pad, color_jitter):
    keys, images = jax.random.split(jax.random.key(0), count), np.stack([IMAGE] * count)
    x = jax.jit(augment.Augmentation("pad" if pad else "none", color_jitter))(keys, images)
    return np.rint(255 * np.asarray(x)).astype(np.uint8)


@pytest.mark.parametrize(
    ("ours", "pillows"),
    [
        (augment.brightness, ImageEnhance.Brightness),
        (augment.contrast, ImageEnhance.Contrast),
        (augment.saturation, ImageEnhance.Color),
    ],
)
@pytest.mark.parametrize("factor", [0.6, 1.4])
def test_colour_changes_match_pillows(ours, pillows, factor):
    expected = np.asarray(pillows(Image.fromarray(IMAGE)).enhance(factor))
    np.testing.assert_allclose(255 * np.stack(ours(PLANES, factor), -1), expected, atol=1.5)


@pytest.mark.parametrize("turns", [-0.1, 0.07])
def test_hue_matches_colorsys(turns):
    hsv = [colorsys.rgb_to_hsv(*pixel) for pixel in IMAGE.reshape(-1, 3) / 255]
    expected = [colorsys.hsv_to_rgb((h + turns) % 1, s, v) for h, s, v in hsv]
    ours = np.stack(augment.hue(PLANES, turns), -1).reshape(-1, 3)
    np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_crops_are_all_the_windows_of_the_padded_image_and_their_mirrors():
    padded = np.pad(IMAGE, ((4, 4), (4, 4), (0, 0)))
    windows = [padded[y : y + 12, x : x + 12] for y, x in np.ndindex(9, 9)]
    expected = {view.tobytes() for window in windows for view in (window, window[:, ::-1])}
    assert {x.tobytes() for x in augmented(2000, pad=True, color_jitter=False)} == expected


def test_how_often_colours_change():
    pixels = augmented(2000, pad=False, color_jitter=True)
    is_grey = np.ptp(pixels, axis=-1).max(axis=(1, 2)) == 0
    is_same = [(x == IMAGE).all() or (x == IMAGE[:, ::-1]).all() for x in pixels]
    assert is_grey.mean() == pytest.approx(0.2, abs=0.03)
    assert np.mean(is_same) == pytest.approx(0.2 * 0.8, abs=0.03)


def test_an_epoch_draws_without_replacement_and_the_next_reshuffles():
    draw = jax.jit(lambda number: batch_rows(jax.random.key(0), number, 103, 10))
    first, second = np.array([*map(draw, range(20))]).reshape(2, 100)
    assert len(set(first)) == len(set(second)) == 100
    assert set(first) | set(second) <= set(range(103))
    assert np.mean(first == second) < 0.1
    assert abs(np.corrcoef(first, np.arange(100))[0, 1]) < 0.3


@pytest.mark.parametrize("factor", [0.0, 1.7])
def test_sharpness_moves_from_a_binomial_blur(factor):
    blurred = [ndimage.convolve(x, np.outer([1, 2, 1], [1, 2, 1]) / 16) for x in PLANES]
    expected = np.clip(blurred + factor * (np.array(PLANES) - blurred), 0, 1)
    np.testing.assert_allclose(augment.sharpness(PLANES, factor), expected, atol=1e-6)


def test_hiding_the_source_drowns_a_difference_of_sharpness():
    sharp = ndimage.gaussian_filter(noise(400, 12, 12, 3).astype(float), (0, 0.7, 0.7, 0))
    sharp[200:] = ndimage.gaussian_filter(sharp[200:], (0, 0.5, 0.5, 0))
    keys = jax.random.split(jax.random.key(0), 400)

    def auroc(hide):
        x = augment.Augmentation("none", color_jitter=False, hide_source=hide)(keys, sharp)
        return roc_auc_score(np.arange(400) < 200, np.diff(x, axis=1).std(axis=(1, 2, 3)))

    assert auroc(False) > 0.95
    assert auroc(True) < 0.8
