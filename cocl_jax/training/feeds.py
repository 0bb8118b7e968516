"""Gets images to the step: all at once if they fit on the device, or else batch by batch."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cocl_jax.data import decoding
from cocl_jax.data.image_set import ImageSet
from cocl_jax.encoders.network import Network
from cocl_jax.runs.settings import TrainingSettings
from cocl_jax.support import hosts, progress
from cocl_jax.training.parallel import Jit
from cocl_jax.training.plan import Phase
from cocl_jax.training.states import initial_variables
from cocl_jax.training.step import Data, unaugmented

Encode = Callable[[np.ndarray], np.ndarray]
# The CPU backend uses a host array in place, without a copy, only if it is aligned like this.
_ALIGNMENT = 64


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


class Route(NamedTuple):
    is_augmented: bool
    is_resident: bool


def route_for(settings: TrainingSettings, network: Network, count: int) -> Route:
    """For `count` images. Nothing is compiled to find it."""
    feed, blank = settings.feed, settings.decoder.blank(1)
    room, is_resized = feed.device_megabytes * 2**20, feed.augmentation.crop == "resized"
    needs_pixels = feed.augment == "always" or is_resized or settings.train.transform != "none"
    if needs_pixels or not settings.model.frozen_stages:
        return Route(True, count * blank.nbytes <= room and not is_resized)
    variables = jax.eval_shape(lambda: initial_variables(network, 0))
    row = jax.eval_shape(functools.partial(unaugmented, network), variables, blank)
    return Route(False, count * row.size * row.dtype.itemsize <= room)


def load(
    decoder: decoding.Decoder, images: ImageSet, role: str, encode: Encode
) -> tuple[np.ndarray, ImageSet]:
    """The readable images, as one array and as a set. Each host decodes only its part."""
    mine, example = images.take(hosts.my_rows(len(images))), encode(decoder.blank(1))
    array, filled = _aligned((len(mine), *example.shape[1:]), example.dtype), 0
    problems: list[str | None] = []
    with progress.bar(f"Reading {role}", len(mine)) as bar:
        for batch in decoder.batches(mine.refs):
            readable = encode(batch.pixels)[[error is None for error in batch.errors]]
            array[filled : filled + len(readable)] = readable
            filled += len(readable)
            problems += batch.errors
            bar.update(len(batch.names))
    problems = [problem for part in hosts.collect(problems) for problem in part]
    rows = decoder.readable_rows(images, problems, role)
    return hosts.concatenate(array[:filled]), images.take(rows)


@contextlib.contextmanager
def resident(data: Data, phase: Phase, start: int) -> Iterator[Callable[[], Data]]:
    """Whole sets, which have been copied to every device once."""
    yield lambda: data if phase.stage.uses_outliers else data._replace(outliers=None)


@contextlib.contextmanager
def streamed(
    settings: TrainingSettings, sets: list[ImageSet], devices: Jit, phase: Phase, start: int
) -> Iterator[Callable[[], Data]]:
    """One batch for each step, of which each host decodes only its own rows."""
    from cocl_jax.data.pipeline.streaming import Stream  # grain is slow to import

    steps, host = range(start, phase.stop), (jax.process_index(), jax.process_count())
    how, seed = (settings.decoder, settings.feed.augmentation.crop == "resized"), settings.sets.seed
    known = Stream(sets[0], "training", *how, 2 * seed)
    others = Stream(sets[1], "outlier", *how, 2 * seed + 1)
    batches = known.batches(steps, phase.batch_size, phase.stage.views, *host)
    outliers = others.batches(steps, phase.outlier_batch_size, 1, *host)

    def next_batch() -> Data:
        own: Any = *next(batches), next(outliers)[0] if phase.stage.uses_outliers else None
        return devices.shard(Data(*own))

    with contextlib.closing(batches), contextlib.closing(outliers):
        yield next_batch
