"""Gets images to the step: all at once if they fit on the device, or else batch by batch."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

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
_BATCH = 64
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
        for batch in decoder.batches(mine.refs, _BATCH):
            readable = encode(batch.pixels)[[error is None for error in batch.errors]]
            array[filled : filled + len(readable)] = readable
            filled += len(readable)
            problems += batch.errors
            bar.update(len(batch.names))
    problems = [problem for part in hosts.collect(problems) for problem in part]
    rows = decoder.readable_rows(images, problems, role)
    return hosts.concatenate(array[:filled]), images.take(rows)


@dataclasses.dataclass(frozen=True)
class Resident:
    """Whole sets, copied to every device once."""

    data: Data

    @contextlib.contextmanager
    def open(self, phase: Phase, start: int) -> Iterator[Callable[[], Data]]:
        data = self.data if phase.stage.uses_outliers else self.data._replace(outliers=None)
        yield lambda: data


@dataclasses.dataclass(frozen=True)
class Streamed:
    """One batch for each step, of which each host decodes only its own rows."""

    decoder: decoding.Decoder
    random_crop: bool
    seed: int
    train: ImageSet
    outliers: ImageSet
    devices: Jit

    @contextlib.contextmanager
    def open(self, phase: Phase, start: int) -> Iterator[Callable[[], Data]]:
        from cocl_jax.data.pipeline.streaming import Stream  # grain is slow to import

        stream = functools.partial(Stream, decoder=self.decoder, random_crop=self.random_crop)
        steps, host = range(start, phase.stop), (jax.process_index(), jax.process_count())
        known = stream(self.train, "training", seed=2 * self.seed)
        batches = [known.batches(steps, phase.batch_size, phase.stage.views, *host)]
        if self.outliers and phase.stage.uses_outliers:
            outliers = stream(self.outliers, "outlier", seed=2 * self.seed + 1)
            batches.append(outliers.batches(steps, phase.outlier_batch_size, 1, *host))

        def next_batch() -> Data:
            images, labels = next(batches[0])
            outliers = next(batches[1])[0] if batches[1:] else None
            return self.devices.shard(Data(images, labels, outliers))  # type: ignore[arg-type]

        try:
            yield next_batch
        finally:
            for generator in batches:
                generator.close()
