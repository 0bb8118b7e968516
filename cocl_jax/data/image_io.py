"""From a file's bytes, an array or a PIL image to upright RGB pixels of one size."""

import contextlib
import functools
import importlib.util
import io
import math
import re
from typing import NamedTuple

import imagecodecs
import numpy as np
from PIL import Image

from cocl_jax.data import bands, limits
from cocl_jax.data.bands import Bands
from cocl_jax.data.boxes import Cropped
from cocl_jax.errors import UserError, require_extra

SUFFIXES: tuple[str, ...] = (".jpg", ".jpeg", ".png", ".webp", ".bmp", ".tif", ".tiff", ".gif")
SUFFIXES += (".ppm", ".pgm", ".jfif", ".avif", ".heic", ".heif", ".hif", ".jpe", ".mpo", ".apng")
SUFFIXES += (".jp2", ".j2k", ".jpx", ".jpf", ".tga", ".pcx", ".pbm", ".pnm", ".qoi")
# Pillow would otherwise try every parser that it has, some of which start other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF", "HEIF", "JPEG2000", "PCX")
_FORMATS += ("QOI", "TGA")  # type: ignore[assignment]
_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
# 8-bit RGB with sides under 256, in one chunk with nothing beside it, as CIFAR's copies are.
_BARE_PNG = re.compile(rb"(?s)\x89PNG.{8}IHDR(\0{3}.){2}\x08\x02\0{3}.{4}(?P<length>.{4})IDAT")
_PNG_FRAME = 57  # the bytes around that chunk's pixels
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# Of the short side, by the rule for resizing. With 0, nothing is cropped.
CROP_FRACTIONS = {"squash": 0, "center_crop": 224 / 256, "square": 1}
GROUND = 128, 128, 128  # behind transparency: black ink and white ink both show on it

SCALE_REACH = 3  # times the usual range of deep values, beyond which they are on another scale
_DARKEST = 0.01  # of white

Raw = bytes | np.ndarray | Image.Image | Cropped


@functools.cache
def _formats() -> list[str]:
    Image.init()
    if importlib.util.find_spec("pillow_heif"):
        import pillow_heif

        pillow_heif.register_heif_opener()
    return [name for name in _FORMATS if name in Image.OPEN]


def to_uint8(array: np.ndarray) -> np.ndarray:
    """Pixels given as integers in 0-255 or floats in 0-1."""
    if array.dtype == np.uint8:
        return array
    top = 1 if array.dtype.kind in "fb" else 255
    if array.dtype.kind not in "fbiu" or not (array.min() >= 0 and array.max() <= top):
        raise UserError("Pixels must be integers in 0-255 or floats in 0-1. Rescale the array.")
    return np.rint(array * (255 / top)).astype(np.uint8)


def open_lazily(raw: Raw) -> Image.Image:
    """Reads no more than a file's header."""
    if isinstance(raw, Cropped):
        return open_lazily(raw.whole)
    if isinstance(raw, Image.Image):
        return raw
    if isinstance(raw, np.ndarray):
        if not raw.size:
            raise UserError("It has no pixels.")
        return Image.fromarray(to_uint8(raw[..., 0] if raw.shape[2:] == (1,) else raw))
    if not raw:
        raise UserError("The file is empty.")
    if raw[4:12] in _HEIC_BRANDS:
        require_extra("pillow_heif", "heic", "A HEIC image")
    try:
        image = Image.open(io.BytesIO(raw), formats=_formats())
    except Image.DecompressionBombError as error:
        raise UserError(f"It has more than {limits.PIXELS:,} pixels. Shrink it.") from error
    except Image.UnidentifiedImageError as error:
        raise UserError("It is not an image in a known format.") from error
    bands.require_room(image.width * image.height)
    return image


class PixelRules(NamedTuple):
    """How pixels become 8-bit colours."""

    has_ground: bool = True  # or else transparency is ignored
    span: tuple[float, float] | None = None  # what is black and white in a deep image
    bands: tuple[int, ...] | None = ()  # from 1; empty for the usual ones, None for Pillow's choice
    color_profiles: bool = True


_USUAL = PixelRules()


def _is_jpeg(raw: Raw) -> bool:
    return isinstance(raw, bytes) and raw.startswith(b"\xff\xd8")


def _orientation(image: Image.Image) -> int:
    with contextlib.suppress(Exception):  # a damaged block can make its parser raise anything
        return int(image.getexif().get(bands.ORIENTATION, 1))
    return 1


def _values(image: Image.Image) -> np.ndarray:
    """A few rows at a time, since Pillow would make two copies of the whole."""
    first, rows = np.asarray(image.crop((0, 0, image.width, 1))), max(1, 2**20 // image.width)
    values = np.empty((image.height, *first.shape[1:]), first.dtype)
    for top in range(0, image.height, rows):
        values[top : top + rows] = image.crop((0, top, image.width, min(top + rows, image.height)))
    return values


def _open(raw: Raw, rules: PixelRules) -> Image.Image | Bands:
    """An ordinary picture, not yet decoded, or else all the values of a scientific one."""
    file = raw if isinstance(raw, bytes) and rules.bands is not None else b""
    if found := bands.of_tiff(file):
        return found
    image = open_lazily(raw)
    values = bands.deep_colour(file, image) if file else None
    if values is None and not (image.mode.startswith(("I", "F")) or rules.bands):
        return image
    image.load()  # which turns a TIFF, and takes its tag away
    if values is None:
        values = _values(image.convert() if image.mode == "P" else image)
    values = np.atleast_3d(values)
    no_data = image.info.get("transparency") if values.itemsize > 1 and file else None
    if no_data is not None:  # the decoder may have made a band of it
        values = values[..., : np.size(no_data)]
    has_alpha = values.shape[2] in (2, 4)
    return Bands(values, 3, has_alpha, no_data, _orientation(image), image.info.get("icc_profile"))


def extremes(raw: Raw, rules: PixelRules) -> tuple[float, float] | None:
    """A deep image's darkest and brightest values, but for a few dead or hot pixels."""
    opened = _open(raw.whole if isinstance(raw, Cropped) else raw, rules)
    if not isinstance(opened, Bands) or opened.values.dtype in (np.uint8, bool):
        return None
    chosen, (height, width, _) = opened.chosen(rules.bands or ()), opened.values.shape
    step = 1 + width * height // 2**22
    samples = [x.reshape(-1, len(chosen))[::step].copy() for _, x in opened.strips(chosen)]
    values = np.concatenate(samples)
    ends = np.quantile(values[np.isfinite(values)], [0.0005, 0.9995], method="nearest").tolist()
    low, high = map(int if opened.values.dtype.kind in "iu" else float, ends)
    return (low, high) if low < high else (low, low + 1)


def unused_bands(raw: Raw, rules: PixelRules) -> str | None:
    """Which of its pages and bands are used, if that is not all of them."""
    opened = _open(raw.whole if isinstance(raw, Cropped) else raw, rules)
    if not isinstance(opened, Bands):
        if opened.mode not in ("RGBA", "LA"):
            return None
        opened = Bands(np.asarray(opened), has_alpha=True)
    used, count = len(opened.chosen(())), opened.values.shape[2]
    if used == count or _alpha(opened) is not None:
        return None
    return f"{count} pages or bands, of which the first {used if used > 1 else 'one'} will be used"


def _alpha(found: Bands) -> np.ndarray | None:
    alpha, colours = found.values[..., -1], found.values[..., :-1]
    return alpha if found.has_alpha and bands.is_transparency(alpha, colours) else None


def _full_range(values: np.ndarray) -> tuple[float, float] | None:
    if values.dtype.kind in "fb":
        return None
    is_small = values.itemsize == 1 or (values.itemsize > 2 and values.max() <= 255)
    return 0, 255 if is_small else 65535  # a 32-bit file often holds only eight bits


def _require_scale(found: Bands, chosen: list[int], span: tuple[float, float]) -> None:
    """Refuses values that would all be black, or mostly far beyond white."""
    step, (black, white) = 1 + max(found.values.shape[:2]) // 256, span
    _, sample = next(found._replace(values=found.values[::step, ::step]).strips(chosen))
    if not len(values := sample[np.isfinite(sample)]):
        return
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if 0 <= low < high < white * _DARKEST or middle > white + SCALE_REACH * (white - black):
        raise UserError(
            f"Its values, {low:g} to {high:g}, are on another scale than the training images', "
            f"{black:g} to {white:g}. Convert it to that."
        )


def _eight_bit(found: Bands, rules: PixelRules) -> Image.Image:
    """What has no data is transparent."""
    values, chosen = found.values, found.chosen(rules.bands or ())
    span = (values.dtype not in (np.uint8, bool) and rules.span) or _full_range(values)
    if span and span is rules.span:
        _require_scale(found, chosen, span)
    pixels = np.zeros((*values.shape[:2], 1 if len(chosen) == 1 else 3), np.uint8)
    alpha = None if rules.bands else _alpha(found)
    opacity = np.full(values.shape[:2], 255, np.uint8)
    for rows, strip in found.strips(chosen):
        if alpha is not None:
            top = 1 if alpha.dtype.kind in "fb" else np.iinfo(alpha.dtype).max
            opacity[rows] = to_uint8(cover := (alpha[rows] / top).clip(0, 1))
            strip = strip / cover.clip(1e-6)[..., None] if found.is_premultiplied else strip
        opacity[rows][np.isnan(strip).all(axis=2)] = 0
        strip = np.nan_to_num((strip - span[0]) / (span[1] - span[0]) if span else strip)
        pixels[rows, :, : len(chosen)] = to_uint8(strip.clip(0, 1) if span else strip)
    image = Image.fromarray(pixels[..., 0] if len(chosen) == 1 else pixels)
    if rules.bands is not None and opacity.min() < 255:
        image.putalpha(Image.fromarray(opacity))
    return image


def _opaque(
    image: Image.Image, rules: PixelRules, profile: bytes | None, is_alpha: bool
) -> Image.Image:
    """In sRGB. Unless `is_alpha`, a band that is called transparency may be something else."""
    alpha = None
    if image.has_transparency_data:
        is_alpha |= rules.bands is None or image.mode not in ("RGBA", "LA")
        layer = image if image.mode in ("RGBA", "LA") else image.convert("RGBA")
        image, alpha = layer.convert("L" if layer.mode == "LA" else "RGB"), layer.getchannel("A")
        if not is_alpha:
            size = [min(side, 256) for side in layer.size]
            sample = (np.asarray(x.resize(size, Image.Resampling.NEAREST)) for x in (alpha, image))
            is_alpha = bands.is_transparency(*sample)
    elif image.mode == "P":
        image = image.convert("RGB")
    if rules.color_profiles and not rules.bands:
        image = bands.to_srgb(image, profile)
    if alpha and is_alpha and rules.has_ground:
        ground = Image.new("RGB", image.size, GROUND)
        ground.paste(image, mask=alpha)
        return ground
    return image if image.mode in ("L", "RGB") else image.convert("RGB")


def _decoded_if_bare(raw: Raw) -> Raw:
    """Pillow would spend most of its time on a bare PNG in finding out that it is one."""
    match = _BARE_PNG.match(raw) if isinstance(raw, bytes) else None
    if match and int.from_bytes(match["length"]) + _PNG_FRAME == len(match.string):
        with contextlib.suppress(imagecodecs.PngError):  # Pillow says better what is wrong
            return imagecodecs.png_decode(match.string)
    return raw


def shown(raw: Raw, rules: PixelRules = _USUAL, scale: float = 0, side: int = 0) -> Image.Image:
    """As a viewer shows it, in the mode RGB, or L if it is grey.

    A JPEG decodes much faster at 1/2, 1/4 or 1/8 of its size. Given the `scale` or the `side`
    that is enough, it may be as small as that.
    """
    if isinstance(raw, Cropped):
        return raw.box.cut(shown(raw.whole, rules))
    raw = _decoded_if_bare(raw)
    if isinstance(raw, np.ndarray) and raw.shape[2:] == (3,) and not rules.bands:
        return open_lazily(raw)  # it has no tags, profile or transparency to look for
    if isinstance(opened := _open(raw, rules), Bands):
        image = _opaque(_eight_bit(opened, rules), rules, opened.profile, True)
        turn = _TURNS.get(opened.orientation)
    else:
        if (scale or side) and _is_jpeg(raw):
            width, height = (max(side, math.ceil(scale * x)) for x in opened.size)
            opened.draft(None, (width, height))
        opened.load()  # which turns a TIFF, and takes its tag away
        image = _opaque(opened, rules, opened.info.get("icc_profile"), False)
        turn = _TURNS.get(_orientation(opened))
    return image if turn is None else image.transpose(turn)


def size_of(raw: Raw, rules: PixelRules = _USUAL) -> tuple[int, int]:
    """Once it is upright. Of a JPEG, only the header is read."""
    if not _is_jpeg(raw):
        return shown(raw, rules).size
    width, height = (image := open_lazily(raw)).size
    return (height, width) if _orientation(image) in (5, 6, 7, 8) else (width, height)


def resized(
    raw: Raw, size: int, rule: str, interpolation: str = "bilinear", rules: PixelRules = _USUAL
) -> np.ndarray:
    """(size, size, 3) uint8: the one way that images are sized for evaluation and prediction."""
    raw = _decoded_if_bare(raw)
    is_sized = isinstance(raw, np.ndarray) and raw.shape == (size, size, 3)
    if is_sized and rule == "squash" and not rules.bands:
        return to_uint8(raw)  # type: ignore[arg-type]
    image, box = shown(raw, rules), None
    if side := min(image.size) * CROP_FRACTIONS[rule]:
        left, top = (image.width - side) / 2, (image.height - side) / 2
        box = (left, top, left + side, top + side)
    resampling = Image.Resampling[interpolation.upper()]
    return np.asarray(image.resize((size, size), resampling, box).convert("RGB"))


def _random_extent(width: int, height: int, rng: np.random.Generator) -> tuple[float, float]:
    """A crop's sides, as fractions of the image's: area 0.2-1, aspect 3/4-4/3."""
    for _ in range(10):
        area = width * height * rng.uniform(0.2, 1)
        aspect = math.exp(rng.uniform(math.log(3 / 4), math.log(4 / 3)))
        across, down = math.sqrt(area * aspect) / width, math.sqrt(area / aspect) / height
        if across <= 1 and down <= 1:
            return across, down
    return min(1, height * 4 / 3 / width), min(1, width * 4 / 3 / height)


def random_resized_crop(
    raw: Raw, size: int, rng: np.random.Generator, rules: PixelRules = _USUAL
) -> np.ndarray:
    whole = None if _is_jpeg(raw) else shown(raw, rules)
    width, height = whole.size if whole else size_of(raw)
    across, down = _random_extent(width, height, rng)
    image = whole or shown(raw, rules, size / min(across * width, down * height))
    left, top = rng.uniform(0, 1 - across), rng.uniform(0, 1 - down)
    width, height = image.size
    box = (left * width, top * height, min(left + across, 1) * width, min(top + down, 1) * height)
    return np.asarray(image.resize((size, size), Image.Resampling.BILINEAR, box).convert("RGB"))
