"""The page of `cocl explain`."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from PIL import Image

from cocl_jax.classifier.explaining import Explanation
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.image_set import ImageRef
from cocl_jax.reports import pages

_SIDE = 256
_FAINTEST, _HOTTEST = 0.85, 1.3  # in the heat map's units


def _overlay(heatmap: np.ndarray) -> str:
    """Clear where the image is like its class, and from yellow to red where it is not."""
    (small := Image.fromarray(heatmap)).thumbnail((64, 64))
    level = np.interp(np.asarray(small), (_FAINTEST, _HOTTEST), (0, 1))
    colors = matplotlib.colormaps["autumn_r"](level, alpha=(1.6 * level).clip(0, 0.65), bytes=True)
    return pages.encoded(Image.fromarray(colors), "PNG")


def as_page(
    title: str,
    explained: Iterator[tuple[ImageRef, Explanation]],
    find: Callable[[str], ImageRef | None],
    pixel_rules: PixelRules,
    acceptance: float,
    notes: Sequence[str],
) -> bytes:
    photos: list[dict[str, Any]] = []
    neighbors: dict[str, str | None] = {}
    for ref, (row, near, heatmap) in explained:
        for name in {x.path for x in near} - neighbors.keys():
            neighbors[name] = (own := find(name)) and pages.address(own, 128, pixel_rules)
        photo = {
            "row": row,
            "image": pages.address(ref, _SIDE, pixel_rules),
            "overlay": None if heatmap is None else _overlay(heatmap),
            "is_marked": heatmap is not None and heatmap.max() > 1,
            "classes": [(name, [*x]) for name, x in itertools.groupby(near, lambda x: x.label)],
        }
        photos.append(photo)
    if not all(neighbors.values()):
        gone = (
            "Some training photos are not at hand. A model holds them if saved with --thumbnails."
        )
        notes = [*notes, gone]
    content = {"photos": photos, "neighbors": neighbors, "acceptance": acceptance, "notes": notes}
    return pages.render("explanation", title=title, **content)
