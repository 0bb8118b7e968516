"""What a file says of its pixels: more bits, pages or bands, no data, and a colour profile."""

import functools
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image, ImageCms

from cocl_jax.data import limits
from cocl_jax.errors import UserError

ORIENTATION = 0x0112  # the tag of TIFF and EXIF
_NO_DATA = 42113  # GDAL's tag
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB = 0, 1, 2
_CODESTREAM, _BITS_AT = b"\xff\x4f\xff\x51", 42  # in JPEG 2000


class Bands(NamedTuple):
    values: np.ndarray  # (H, W, C): every page and band, in the file's order
    colours: int = 3  # at most this many of the first ones are used, unless others are chosen
    has_alpha: bool = False  # whether the file calls the last one transparency
    no_data: object = None  # a value, or one for each band
    orientation: int = 1
    profile: bytes | None = None
    is_premultiplied: bool = False  # by the transparency

    def chosen(self, numbers: tuple[int, ...]) -> list[int]:
        count = self.values.shape[2]
        if max(numbers, default=0) > count:
            raise UserError(f"data.bands asks for band {max(numbers)}, but it has {count}.")
        return [n - 1 for n in numbers] or [*range(min(self.colours, count - self.has_alpha, 3))]

    def strips(self, chosen: list[int]) -> Iterator[tuple[slice, np.ndarray]]:
        """As floats with NaN for no data, a few rows at a time so that no copy of all is made."""
        height, width, count = self.values.shape
        for top in range(0, height, rows := max(1, 2**20 // width)):
            strip = self.values[top : top + rows, :, chosen]
            values = strip.astype(float)
            if self.no_data is not None:
                marks = np.broadcast_to(np.array(self.no_data, float), count)[chosen]
                marks = marks.astype(strip.dtype) if strip.dtype.kind == "f" else marks
                is_void = strip == marks
                # One channel of a colour may be 0 or 255 by right, but not -9999.
                is_no_colour = strip.dtype.kind != "u" and marks.any()
                values[is_void if is_no_colour else is_void.all(axis=2)] = np.nan
            yield slice(top, top + rows), values


def is_transparency(alpha: np.ndarray, colours: np.ndarray) -> bool:
    """Or else it is a band such as infrared, which is seldom at either end of its range."""
    step = 1 + max(alpha.shape) // 256
    alpha, colours = alpha[::step, ::step], colours[::step, ::step]
    top = 1 if alpha.dtype.kind in "fb" else np.iinfo(alpha.dtype).max
    is_at_an_end = ((alpha == 0) | (alpha == top)).mean() >= 0.25
    return bool(is_at_an_end or (alpha == alpha[0, 0]).all() or (colours == colours[0, 0]).all())


def require_room(pixels: int, size: int = 0) -> None:
    if pixels > limits.PIXELS or size > limits.FILE_BYTES:
        raise UserError(f"It has more than {limits.PIXELS:,} pixels, or 1 GB of values. Shrink it.")


def _opened(raw: bytes) -> Any:
    import tifffile

    # These three kinds may name other files, which it would open.
    return tifffile.TiffFile(io.BytesIO(raw), is_ome=False, is_mmstack=False, is_ndtiff=False)


def stated_bytes(raw: bytes) -> int:
    """Of a TIFF file's values, in all its pages and bands. For any other file it is 0."""
    return _opened(raw).series[0].nbytes if raw[:4] in _TIFF else 0


def of_tiff(raw: bytes) -> Bands | None:
    """None for any other file, and for a TIFF that is an ordinary picture."""
    if raw[:4] not in _TIFF:
        return None
    with _opened(raw) as file:
        if not file.series:
            raise UserError("It is a TIFF file with no image.")
        series, page = file.series[0], file.series[0].keyframe
        samples, pixels = page.samplesperpixel, page.imagewidth * page.imagelength
        no_data, is_one_page = page.tags.valueof(_NO_DATA), series.size == pixels * samples
        is_usual = samples == (3 if page.photometric == _RGB else 1) and page.bitspersample <= 8
        if page.photometric > _RGB or (is_usual and is_one_page and no_data is None):
            return None
        require_room(pixels, series.nbytes)
        axes, (first, second, last) = series.axes, (0, *series.shape)[-3:]
        if axes in ("QYX", "IYX") and (last < min(first, second) or first == second != last):
            axes = "YXC"  # an array with its bands last, which was stored as a page for each row
        sizes = dict(zip(axes, series.shape, strict=True))
        # Rows and columns, then depths and times, and last the channels of one plane.
        order = np.argsort([{"Y": -2, "X": -1, "C": 1, "S": 2}.get(x, 0) for x in axes])
        values = series.asarray(maxworkers=1).transpose(order).reshape(sizes["Y"], sizes["X"], -1)
        if page.photometric == _WHITE_IS_ZERO and values.dtype.kind in "ub" and no_data is None:
            values = ~values
        has_alpha = is_one_page and samples in (2, 4) and page.extrasamples in ((1,), (2,))
        colours = sizes.get("S") or sizes.get("C") or (1 if sizes.keys() & {"Z", "T"} else 3)
        no_data = None if no_data is None else float(no_data)
        orientation = int(page.tags.valueof(ORIENTATION, 1))
        about = no_data, orientation, page.iccprofile, page.extrasamples == (1,)
        return Bands(values, colours, has_alpha, *about)


def deep_colour(raw: bytes, image: Image.Image) -> np.ndarray | None:
    """All the bits of a PNG or JPEG 2000 file of which Pillow would keep the top eight."""
    if len(image.getbands()) == 1:
        return None
    is_png = image.format == "PNG" and raw[24] == 16
    if not (is_png or (image.format == "JPEG2000" and raw[raw.index(_CODESTREAM) + _BITS_AT] > 7)):
        return None

    require_room(pixels := image.width * image.height, 8 * pixels)
    return imagecodecs.png_decode(raw) if is_png else imagecodecs.jpeg2k_decode(raw)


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
