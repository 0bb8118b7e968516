"""Progress bars, which stay silent unless a command has turned the package's log on."""

import contextlib
import logging
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from cocl_jax.errors import log

_SECONDS_IN_A_LOG = 5  # between lines, where standard error is a file
_PATIENCE = 2  # seconds, before a clock appears
_bars: weakref.WeakSet[tqdm] = weakref.WeakSet()


def bar(description: str, total: int | None, unit: str = " images", **options: Any) -> tqdm:
    style = {"leave": False, "position": 0, "dynamic_ncols": True, "smoothing": 0.1, "delay": 1}
    style["mininterval"] = 0.2 if sys.stderr.isatty() else _SECONDS_IN_A_LOG
    style["disable"] = not log.isEnabledFor(logging.INFO)
    shown = tqdm(desc=description, total=total, unit=unit, **style, **options)
    _bars.add(shown)
    return shown


@contextlib.contextmanager
def clock(description: str) -> Iterator[None]:
    """Shows the time that passes in work whose end cannot be foreseen, such as compiling.

    It gives way to any bar that opens meanwhile.
    """
    done, earlier = threading.Event(), _bars.copy()

    def tick() -> None:
        if done.wait(_PATIENCE):
            return
        style = {"bar_format": "{desc}: {n} s", "miniters": 0, "initial": _PATIENCE}
        with bar(description, None, " s", **style) as shown:
            while not done.wait(1):
                shown.n += 1
                if all(other is shown or other.disable for other in _bars.copy() - earlier):
                    shown.update(0)

    (ticking := threading.Thread(target=tick)).start()
    try:
        yield
    finally:
        done.set()
        ticking.join()
