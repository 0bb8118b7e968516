"""Converts colours to sRGB by an image's ICC profile, as a viewer does."""

import functools
import io

import numpy as np
from PIL import Image, ImageCms


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for a profile that is damaged, is for other channels, or would change nothing."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        # The transform's own cache is not safe between threads.
        flags = ImageCms.Flags.NOCACHE
        transform = ImageCms.buildTransform(source, target, mode, "RGB", flags=flags)
    except (OSError, ImageCms.PyCMSError):
        return None
    # A profile's name says nothing, and converting a photo takes as long as decoding it.
    probe = Image.frombytes(mode, (32, 32), np.random.default_rng(0).bytes(32 * 32 * 4))
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(change).max() > 1 else None


def to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """`image` has no transparency."""
    is_usable = isinstance(profile, bytes) and image.mode in ("L", "RGB", "CMYK")
    transform = _transform(profile, image.mode) if is_usable else None
    return transform.apply(image) if transform else image
