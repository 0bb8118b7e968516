"""Decodes many images in parallel, and accounts for those that cannot be read."""

import dataclasses
import functools
import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from cocl_jax.data import image_io
from cocl_jax.data.image_set import Files, ImageRef, ImageSet
from cocl_jax.errors import UserError, some

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_GLANCED_AT = 500
_TINY_BYTES = 4096  # a PNG of 32 x 32 pixels has up to 3,200


def thread_count(requested: int) -> int:
    """By default one for each core that this process may use, which a scheduler may limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return requested or min(cores or 1, 32)


def attempt(ref: ImageRef, decode: Callable[[image_io.Raw], _Result]) -> _Result | str:
    """What `decode` makes of the image, or why it cannot be read."""
    try:
        return decode(ref.read())
    except Exception as error:  # a damaged file can make a parser raise nearly anything
        return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _is_tiny(ref: ImageRef) -> bool:
    """Whether it is at hand in an archive or an array, and has a few thousand bytes."""
    if isinstance(ref.store, Files):
        return False
    size = attempt(ref, lambda raw: memoryview(raw).nbytes)  # type: ignore[arg-type]
    return isinstance(size, int) and size <= _TINY_BYTES


def each(
    work: Callable[[ImageRef], _Result], refs: Sequence[ImageRef], threads: int = 0
) -> list[_Result]:
    """In threads, unless the images are so tiny that those would only queue for Python's lock."""
    if len(refs) < 2 or (_is_tiny(refs[0]) and _is_tiny(refs[-1])):
        return [*map(work, refs)]
    with ThreadPoolExecutor(thread_count(threads)) as pool:
        return [*pool.map(work, refs)]


def _glanced(images: ImageSet) -> tuple[list[ImageRef], list[ImageRef]]:
    """Those that could be scientific images, and a sample of them."""
    refs = [ref for ref in images.refs if not ref.name.lower().endswith((".jpg", ".jpeg"))]
    tiffs = [ref for ref in refs if ref.name.lower().endswith((".tif", ".tiff"))]
    return refs, [x for kind in (tiffs, refs) for x in kind[:: 1 + len(kind) // _GLANCED_AT]]


def span_of(images: ImageSet, pixel_rules: image_io.PixelRules) -> tuple[float, float] | None:
    """One range for all of a set's deep images. None if a sample of the set has no such image."""
    extremes, (refs, sample) = (
        functools.partial(image_io.extremes, pixel_rules=pixel_rules),
        _glanced(images),
    )
    if not any(isinstance(attempt(x, extremes), tuple) for x in sample):
        return None
    found = [x for x in each(lambda ref: attempt(ref, extremes), refs) if isinstance(x, tuple)]
    return min(low for low, _ in found), max(high for _, high in found)


def bands_note(images: ImageSet, pixel_rules: image_io.PixelRules) -> str | None:
    """Says so if the usual choice of bands leaves some out."""
    for ref in _glanced(images)[1][::10] if pixel_rules.bands == () else ():
        found = attempt(ref, lambda raw: [image_io.unused_bands(raw, pixel_rules)])
        if isinstance(found, list) and found[0]:
            return f"Images such as {ref.name} have {found[0]}. To pick others, set data.bands."
    return None


class Decoded(NamedTuple):
    names: list[str]
    pixels: np.ndarray  # black where there is an error
    errors: list[str | None]


@dataclasses.dataclass(frozen=True)
class Decoder:
    size: int
    rule: str
    threads: int = 0
    max_unreadable: float = 0.1  # the fraction of a set
    interpolation: str = "bilinear"
    pixel_rules: image_io.PixelRules = dataclasses.field(default_factory=image_io.PixelRules)

    def blank(self, count: int) -> np.ndarray:
        return np.zeros((count, self.size, self.size, 3), np.uint8)

    def resized(self, raw: image_io.Raw) -> np.ndarray:
        return image_io.resized(raw, self.size, self.rule, self.interpolation, self.pixel_rules)

    def batches(self, stream: Iterable[ImageRef], batch_size: int = 256) -> Iterator[Decoded]:
        """Decodes the next batch while the caller works on one, and holds no more than that."""
        stream, waiting = iter(stream), None
        with ThreadPoolExecutor(1) as ahead:
            while batch := list(itertools.islice(stream, batch_size)):
                ready, waiting = waiting, ahead.submit(self._decode, batch)
                if ready:
                    yield ready.result()
            if waiting:
                yield waiting.result()

    def _decode(self, batch: list[ImageRef]) -> Decoded:
        results = each(lambda ref: attempt(ref, self.resized), batch, self.threads)
        black = self.blank(1)[0]
        pixels = np.stack([black if isinstance(x, str) else x for x in results])
        errors = [x if isinstance(x, str) else None for x in results]
        return Decoded([ref.name for ref in batch], pixels, errors)


def account(errors: dict[str, str], total: int, role: str, limit: float) -> None:
    """Names and counts the unreadable images, and stops past the fraction `limit`."""
    if not errors:
        return
    named = some((f"{name} ({error.rstrip('.')})" for name, error in errors.items()), 5)
    summary = f"{len(errors)} of the {total} {role} images cannot be read"
    if len(errors) > limit * total or len(errors) == total:
        raise UserError(
            f"{summary}, more than data.max_unreadable={limit} allows: {named}. "
            "Replace or remove them; `cocl check` lists them all."
        )
    _log.warning("%s and are left out: %s.", summary, named)


def readable_rows(
    images: ImageSet, problems: list[str | None], role: str, limit: float
) -> np.ndarray:
    """A mask of the images with no problem, after accounting for the others."""
    errors = {p.name: error for p, error in zip(images.refs, problems, strict=True) if error}
    account(errors, len(images), role, limit)
    return np.array([problem is None for problem in problems])
