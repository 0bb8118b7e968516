"""Gathers the images of many requests into batches for one thread."""

import asyncio
import collections
from collections.abc import Callable
from typing import Any

import numpy as np


class Batcher:
    """`work` takes stacked images, and returns a result for each."""

    def __init__(self, work: Callable[[np.ndarray], list[Any]], size: int) -> None:
        self._work, self._size = work, size
        self._waiting: collections.deque[tuple[np.ndarray, asyncio.Future[Any]]]
        self._waiting = collections.deque()
        self._worker: asyncio.Task[None] | None = None

    async def __call__(self, pixels: np.ndarray) -> Any:
        self._waiting.append((pixels, result := asyncio.get_running_loop().create_future()))
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._drain())
        return await result

    async def _drain(self) -> None:
        while self._waiting:
            # A batch is padded to its full size, so a few images are done sooner one by one.
            count = min(len(self._waiting), self._size)
            count = count if count > self._size * 3 // 4 else 1
            images, results = zip(*(self._waiting.popleft() for _ in range(count)), strict=True)
            try:
                answers = await asyncio.to_thread(self._work, np.stack(images))
            except Exception as error:  # each request hears of it, and the next batch goes on
                answers = [error] * count
            for result, answer in zip(results, answers, strict=True):
                if not result.done():  # or its client has left
                    is_error = isinstance(answer, Exception)
                    (result.set_exception if is_error else result.set_result)(answer)
