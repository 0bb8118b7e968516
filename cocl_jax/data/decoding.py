"""Decodes many images in parallel, and accounts for those that cannot be read."""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cocl_jax.data import image_io
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, InMemory
from cocl_jax.errors import UserError, log, some
from cocl_jax.support.keys import Use, key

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


def _is_tiny(raw: image_io.Raw) -> bool:
    return isinstance(raw, bytes | np.ndarray) and memoryview(raw).nbytes <= _TINY_BYTES  # type: ignore[arg-type]


def are_tiny(refs: Sequence[ImageRef]) -> bool:
    """Whether they have a few thousand bytes, going by the first and the last."""
    return all(attempt(x, _is_tiny) is True for x in (refs[0], refs[-1]))


def in_threads(work: Callable[[Any], _Result], items: Sequence, threads: int = 0) -> list[_Result]:
    """Each thread is one task, since a task for each item would cost more than a small image."""
    results: list[Any] = [None] * len(items)
    waiting = enumerate(items)

    def drain(_: int) -> None:
        for row, item in waiting:
            results[row] = work(item)

    with ThreadPoolExecutor(count := thread_count(threads)) as pool:
        try:
            list(pool.map(drain, range(min(count, len(items)))))
        finally:
            list(waiting)  # so that after Ctrl-C the threads find nothing more to do
    return results


def each(
    decode: Callable[[image_io.Raw], _Result], refs: Sequence[ImageRef], threads: int = 0
) -> list[_Result | str]:
    """`attempt` of each. Threads only fetch a tiny one, or they would queue for Python's lock."""

    def unless_tiny(raw: image_io.Raw) -> Any:
        return ImageRef("", InMemory([raw]), 0) if _is_tiny(raw) else decode(raw)

    found: Sequence[Any] = refs
    if len(refs) > 1 and (isinstance(refs[0].store, Files) or not are_tiny(refs)):
        found = in_threads(lambda ref: attempt(ref, unless_tiny), refs, threads)
    return [attempt(x, decode) if isinstance(x, ImageRef) else x for x in found]


def _glanced(images: ImageSet) -> tuple[list[ImageRef], list[ImageRef]]:
    """Those that could be scientific images, and a sample of them."""
    refs = [ref for ref in images.refs if not ref.name.lower().endswith((".jpg", ".jpeg"))]
    tiffs = [ref for ref in refs if ref.name.lower().endswith((".tif", ".tiff"))]
    return refs, [x for kind in (tiffs, refs) for x in kind[:: 1 + len(kind) // _GLANCED_AT]]


def span_of(images: ImageSet, pixel_rules: image_io.PixelRules) -> tuple[float, float] | None:
    """One range for all of a set's deep images. None if a sample of the set has no such image."""
    extremes = functools.partial(image_io.extremes, rules=pixel_rules)
    refs, sample = _glanced(images)
    if not any(isinstance(attempt(x, extremes), tuple) for x in sample):
        return None
    found = [x for x in each(extremes, refs) if isinstance(x, tuple)]
    lows, highs = zip(*found, strict=True)
    low, high = np.quantile(lows, 0.2), np.quantile(highs, 0.8)
    reach = image_io.SCALE_REACH * (high - low)  # so that a few glaring frames do not set it
    return min(x for x in lows if x >= low - reach), max(x for x in highs if x <= high + reach)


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
class PixelSettings:
    """The config's keys for `image_io.PixelRules`."""

    transparency: str = key("auto", choices=("auto", "ignore"))
    pixel_range: str = key("auto")
    bands: str = key("auto")
    color_profiles: bool = key(True)
    interpolation: str = key("", choices=("", "bilinear", "bicubic"))  # or else the encoder's own

    def _span(self) -> tuple[float, float] | None:
        if (text := self.pixel_range) in ("auto", "full"):
            return None
        with contextlib.suppress(ValueError):
            low, high = map(float, text.split(","))
            if low < high and math.isfinite(high - low):
                return low, high
        raise UserError(f"data.pixel_range cannot be {text!r}. Give auto, full, or as in 0,4095.")

    def _bands(self) -> tuple[int, ...] | None:
        if (text := self.bands.replace(" ", "")) in ("auto", "ignore"):
            return () if text == "auto" else None
        if re.fullmatch(r"[1-9]\d{0,5}(,[1-9]\d{0,5}){0,2}", text):
            return tuple(map(int, text.split(",")))
        raise UserError(f"data.bands cannot be {text!r}. Give auto, or up to three as in 4,1,2.")

    @property
    def rules(self) -> image_io.PixelRules:
        has_ground = self.transparency != "ignore"
        return image_io.PixelRules(has_ground, self._span(), self._bands(), self.color_profiles)


@dataclasses.dataclass(frozen=True)
class Decoder:
    size: int = key(32, within=(8, 2048), name="image_size")
    rule: str = key("squash", choices=(*image_io.CROP_FRACTIONS,), name="resize")
    threads: int = key(0, Use.MACHINE)
    max_unreadable: float = key(0.1, Use.FREE, within=(0, 1))  # the fraction of a set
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
        results = each(self.resized, batch, self.threads)
        black = self.blank(1)[0]
        pixels = np.stack([black if isinstance(x, str) else x for x in results])
        errors = [x if isinstance(x, str) else None for x in results]
        return Decoded([ref.name for ref in batch], pixels, errors)

    def account(self, errors: dict[str, str], total: int, role: str) -> None:
        """Names and counts the unreadable images, and stops if they are too many."""
        if not errors:
            return
        named = some((f"{name} ({error.rstrip('.')})" for name, error in errors.items()), 5)
        summary = f"{len(errors)} of the {total} {role} images cannot be read"
        if len(errors) > self.max_unreadable * total or len(errors) == total:
            raise UserError(
                f"{summary}, more than data.max_unreadable={self.max_unreadable} allows: {named}. "
                "Replace or remove them; `cocl check` lists them all."
            )
        log.warning("%s and are left out: %s.", summary, named)

    def readable_rows(self, images: ImageSet, errors: list[str | None], role: str) -> np.ndarray:
        """A mask of the images with no error, after accounting for the others."""
        named = {ref.name: x for ref, x in zip(images.refs, errors, strict=True) if x}
        self.account(named, len(images), role)
        return np.array([error is None for error in errors], bool)


def spanning(decoder: Decoder, train: ImageSet) -> Decoder:
    if not (span := span_of(train, decoder.pixel_rules)):
        return decoder
    log.info("In images of more than eight bits, %s is black and %s is white.", *span)
    return dataclasses.replace(decoder, pixel_rules=decoder.pixel_rules._replace(span=span))
