"""Batches decoded on the host by grain, for data that does not fit on the device."""

import dataclasses
import threading
from collections.abc import Generator

import grain
import numpy as np

from cocl_jax.data import decoding, image_io, image_set
from cocl_jax.errors import UserError, log


@dataclasses.dataclass
class Stream:
    """An endless shuffled stream whose batches depend only on the seed and the step."""

    images: image_set.ImageSet
    role: str
    decoder: decoding.Decoder
    random_crop: bool
    seed: int
    _errors: dict[str, str] = dataclasses.field(default_factory=dict)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def _load(self, row: int, rng: np.random.Generator, views: int) -> tuple[np.ndarray, int]:
        def decode(raw: image_io.Raw) -> np.ndarray:
            if not self.random_crop:
                return np.stack([self.decoder.resized(raw)] * views)
            size, rules = self.decoder.size, self.decoder.pixel_rules
            crops = [image_io.random_resized_crop(raw, size, rng, rules) for _ in range(views)]
            return np.stack(crops)

        # Another image stands in for an unreadable one, so that the batch keeps its shape.
        while isinstance(result := decoding.attempt(self.images.refs[row], decode), str):
            self._note(self.images.refs[row].name, result)
            row = int(rng.integers(len(self.images)))
        return result, self.images.labels[row]

    def _note(self, name: str, error: str) -> None:
        with self._lock:
            is_new, self._errors[name] = name not in self._errors, error
            count, total = len(self._errors), len(self.images)
            if count > self.decoder.max_unreadable * total or count == total:
                try:
                    self.decoder.account(self._errors, total, self.role)
                except UserError as refusal:
                    raise UserError(f"{refusal} If it has saved, use a new --workdir.") from None
            if is_new:
                log.warning("Cannot read %s (%s); %d so far are left out.", name, error, count)

    def batches(
        self, steps: range, batch_size: int, views: int = 1, host: int = 0, hosts: int = 1
    ) -> Generator[tuple[np.ndarray, np.ndarray], None, None]:
        """This host's rows of each step's batch: (rows, views, H, W, 3) pixels, and labels."""
        rows = batch_size // hosts
        order = grain.MapDataset.range(len(self.images)).seed(self.seed).shuffle().repeat()
        everything = order.random_map(lambda row, rng: self._load(row, rng, views))
        mine = grain.MapDataset.range(steps.start * rows, steps.stop * rows).map(
            lambda index: everything[index // rows * batch_size + host * rows + index % rows]
        )
        threads = decoding.thread_count(self.decoder.threads)
        options = grain.ReadOptions(threads, prefetch_buffer_size=max(2 * rows, threads))
        iterator = iter(mine.to_iter_dataset(options).batch(rows))
        try:
            yield from iterator
        finally:
            iterator.close()
