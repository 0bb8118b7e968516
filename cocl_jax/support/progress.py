"""Progress bars, which stay silent unless a command has turned the package's log on."""

import contextlib
import logging
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_SECONDS_IN_A_LOG = 5  # between lines, where standard error is a file
_bars: weakref.WeakSet[tqdm] = weakref.WeakSet()


def bar(description: str, total: int | None, unit: str = " images", **options: Any) -> tqdm:
    shown = tqdm(
        desc=description,
        total=total,
        unit=unit,
        leave=False,
        position=0,
        dynamic_ncols=True,
        smoothing=0.1,
        mininterval=0.2 if sys.stderr.isatty() else _SECONDS_IN_A_LOG,
        delay=1,
        disable=not logging.getLogger("cocl_jax").isEnabledFor(logging.INFO),
        **options,
    )
    _bars.add(shown)
    return shown


@contextlib.contextmanager
def clock(description: str) -> Iterator[None]:
    """Shows the time that passes in work whose end cannot be foreseen, such as compiling.

    It gives way to any bar that opens meanwhile.
    """
    done = threading.Event()

    def tick() -> None:
        with bar(description, None, bar_format="{desc}: {elapsed}", miniters=0) as shown:
            while not done.wait(0.25):
                if all(other is shown or other.disable for other in _bars.copy()):
                    shown.update(0)

    (ticking := threading.Thread(target=tick)).start()
    try:
        yield
    finally:
        done.set()
        ticking.join()
