"""A box in an image, as an example of its own. Its name ends as a W3C media fragment does."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from cocl_jax.errors import UserError

_FRAGMENT = re.compile(r"(.+)#xywh=(percent:)?" + ",".join([r"(-?\d+(?:\.\d+)?)"] * 4), re.DOTALL)


class Box(NamedTuple):
    """From the top left corner of the image as a viewer shows it."""

    left: float
    top: float
    width: float
    height: float
    in_percent: bool = False  # or else in pixels
    aspect: float = 0.0  # the width over the height of the image that it was drawn on, if known

    @classmethod
    def of(cls, xywh: Any, size: Any = None, in_fractions: bool = False) -> "Box":
        """With the `size` that it was drawn on, it also fits a smaller copy of the image."""
        numbers, sides = [*map(float, xywh)], [float(x or 0) for x in size or (0, 0)]
        if len(numbers) != 4 or not all(map(math.isfinite, numbers + sides)):
            raise ValueError(f"a box must be four numbers, not {xywh}")
        aspect = sides[0] / sides[1] if min(sides) > 0 else 0.0
        if in_fractions or aspect:
            units = [1.0] * 4 if in_fractions else 2 * sides
            numbers = [100 * x / unit for x, unit in zip(numbers, units, strict=True)]
        left, top, width, height = (round(x, 4) for x in numbers)
        return cls(left, top, width, height, in_fractions or bool(aspect), aspect)

    @property
    def fragment(self) -> str:
        numbers = (f"{x:.4f}".rstrip("0").rstrip(".") for x in self[:4])
        return f"#xywh={'percent:' if self.in_percent else ''}{','.join(numbers)}"

    def cut(self, image: Image.Image) -> Image.Image:
        size = "{}x{}".format(*image.size)
        if self.aspect and abs(math.log(self.aspect * image.height / image.width)) > 0.1:
            raise UserError(f"Its box was drawn on an image of another shape than this {size}.")
        corners = np.array([self.left, self.top, self.left + self.width, self.top + self.height])
        sides = np.array(2 * image.size)
        corners = corners * sides / 100 if self.in_percent else corners
        left, top, right, bottom = np.rint(corners.clip(0, sides)).astype(int).tolist()
        if left >= right or top >= bottom:
            raise UserError(f"Its box is empty, or lies outside the {size} image.")
        return image.crop((left, top, right, bottom))


class Cropped(NamedTuple):
    whole: Any  # a file's bytes, an array or a PIL image
    box: Box


def split(name: str) -> tuple[str, Box | None]:
    """The image's own name, and any box."""
    if not (match := _FRAGMENT.fullmatch(name)):
        return name, None
    return match[1], Box.of(match.groups()[2:])._replace(in_percent=bool(match[2]))
