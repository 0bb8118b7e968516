"""Heat maps: how far each patch of an image lies from the patches of a class's training images.

The idea is that of PatchCore (Roth et al., CVPR 2022).
"""

from typing import NamedTuple

import numpy as np

from cocl_jax.openset.discriminant import unit

_ALL_IMAGES, _ALL_PATCHES = 400, 20_000  # of all the classes together


class Bank(NamedTuple):
    """What the patches of one class look like."""

    patches: np.ndarray  # (M, D), of unit length
    usual: np.ndarray  # 95% of the class's own patches lie no farther than this from the others


def images_for_a_bank(classes: int) -> int:
    return int(np.clip(_ALL_IMAGES // classes, 2, 16))


def spread_rows(z: np.ndarray, count: int) -> np.ndarray:
    """Of rows of unit length, the most central, and then always the farthest from those taken."""
    rows, nearness = [int((z @ z.mean(axis=0)).argmax())], np.full(len(z), -np.inf)
    while len(rows) < min(count, len(z)):
        nearness = np.maximum(nearness, z @ z[rows[-1]])
        nearness[rows[-1]] = np.inf
        rows.append(int(nearness.argmin()))
    return np.array(rows)


def bank(patches: np.ndarray, classes: int) -> Bank:
    """From the (N, rows, columns, D) patches of a few images of one of so many classes."""
    z = unit(patches.reshape(-1, patches.shape[-1]))
    owners = np.arange(len(z)) * len(patches) // len(z)
    kept = spread_rows(z, int(np.clip(_ALL_PATCHES // classes, 32, 1024)))
    is_other = owners[:, None] != owners[kept]
    distances = 1 - np.where(is_other, z @ z[kept].T, 0).max(axis=1)
    usual = np.quantile(distances, [0.95]).clip(1e-3)
    return Bank(z[kept].astype(np.float16), usual.astype(np.float32))


def heat(patches: np.ndarray, known: Bank) -> np.ndarray:
    """(rows, columns) cosine distances, in units of the usual, and lightly smoothed."""
    from scipy.ndimage import gaussian_filter

    distances = 1 - (unit(patches) @ known.patches.astype(np.float32).T).max(axis=-1)
    return gaussian_filter(distances.clip(0) / known.usual, len(distances) / 11, mode="nearest")
