"""System calls that can hang with their device (open, stat, close), kept off trio's thread."""

import contextlib
import math
import os
import weakref
from collections.abc import Callable
from typing import TypeVar

import trio

CLOSE_SECONDS = 2.0

Result = TypeVar("Result")


async def in_thread(call: Callable[[], Result]) -> Result:
    """Can be cancelled while the call hangs, and takes no place in trio's shared pool of threads."""
    return await trio.to_thread.run_sync(call, abandon_on_cancel=True, limiter=trio.CapacityLimiter(math.inf))


class Descriptors:
    """Owns descriptors. They are closed even if an open that was cancelled ends with nobody to take them."""

    def __init__(self) -> None:
        self._fds: list[int] = []
        weakref.finalize(self, _close_soon, self._fds).atexit = False

    def keep(self, fd: int) -> int:
        self._fds.append(fd)
        return fd

    def close(self) -> None:
        _close(self._fds)

    def close_soon(self) -> None:
        _close_soon(self._fds)

    async def aclose(self) -> None:
        with trio.move_on_after(CLOSE_SECONDS, shield=True):
            await in_thread(self.close)


def _close(fds: list[int]) -> None:
    with contextlib.suppress(IndexError):  # two threads may get here, and each pop goes to one of them
        while True:
            with contextlib.suppress(OSError):
                os.close(fds.pop())


def _close_soon(fds: list[int]) -> None:
    if fds:
        trio.lowlevel.start_thread_soon(lambda: _close(fds), lambda _: None, "fusecache close")
