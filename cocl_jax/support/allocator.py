"""glibc would give XLA's buffers back after each batch, and fault them in again for the next."""

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8
_KEEPING = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}
# Where glibc's own settings end up in a process that has used large arrays.
_USUAL = {_M_MMAP_MAX: 2**16, _M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}
_IS_GLIBC = platform.libc_ver()[0] == "glibc"
_lock, _users = threading.RLock(), [0]


def _set(options: dict[int, int]) -> None:
    for option, value in options.items():
        ctypes.CDLL(None).mallopt(option, value)


@functools.cache
def keep_freed_memory(in_every_thread: bool = True) -> None:
    """For the rest of the process, so only a command calls it. No thread may have started.

    Large buffers are kept for other threads only if all share one arena, for which the threads of
    XLA's compiler then queue.
    """
    if not _IS_GLIBC:
        return
    _users[0] += 1
    _set(_KEEPING | ({_M_ARENA_MAX: 1} if in_every_thread else {}))
    # One small allocation inside the gap that a step's buffer leaves would make the next step
    # take a second buffer. So leave smaller gaps for those: they cost nothing until they are used.
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    blocks = [libc.malloc(size) for size in (2**28, 2**22) * 8]
    for gap in blocks[::2]:
        libc.free(ctypes.c_void_p(gap))


def release_freed_memory() -> None:
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def keeping_freed_memory(backend: str) -> Iterator[None]:
    """For one call from Python, unless the user has tuned the allocator."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if backend != "cpu" or is_tuned or not _IS_GLIBC:
        yield
        return
    with _lock:
        _users[0] += 1
        _set(_KEEPING)
    try:
        yield
    finally:
        with _lock:
            _users[0] -= 1
            if not _users[0]:
                _set(_USUAL)
                release_freed_memory()
