"""The paper's three sets of synthetic noise."""

import dataclasses

import numpy as np
from scipy.ndimage import gaussian_filter

from cocl_jax.data.image_io import IMAGENET_MEAN, IMAGENET_STD, to_uint8
from cocl_jax.data.image_set import ImageRef, ImageSet
from cocl_jax.errors import require_choice

KINDS = ("gaussian", "rademacher", "blobs")
_IMAGES = 10_000


@dataclasses.dataclass(frozen=True)
class _Noise:
    kind: str
    size: int

    def read(self, key: int) -> np.ndarray:
        rng, shape = np.random.default_rng([KINDS.index(self.kind), key]), (self.size, self.size, 3)
        if self.kind == "gaussian":
            values = rng.normal(0, 0.5, shape).clip(-1, 1)
        elif self.kind == "rademacher":
            values = rng.choice([-1.0, 1.0], shape)
        else:
            blurred = gaussian_filter(1.0 * (rng.random(shape) < 0.7), 1.5, mode="nearest")
            values = 2 * np.where(blurred < 0.75, 0, blurred) - 1
        # The values are defined after normalisation.
        return to_uint8(values * IMAGENET_STD + IMAGENET_MEAN)

    @property
    def identity(self) -> object:
        return self.kind, self.size


def read_noise(kind: str, size: int) -> ImageSet:
    require_choice("The kind of noise", kind, KINDS)
    store = _Noise(kind, size)
    return ImageSet.of([ImageRef(f"noise:{kind}[{row}]", store, row) for row in range(_IMAGES)])
