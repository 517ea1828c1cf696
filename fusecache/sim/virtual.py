"""Runs a coroutine in virtual time, the same way every time."""

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import trio
from trio._core import _run
from trio.testing import MockClock

Result = TypeVar("Result")


def run_virtual(main: Callable[..., Awaitable[Result]], *args: object, seed: int = 0) -> Result:
    """The clock starts at 0, and jumps to the next deadline whenever all tasks wait."""
    # trio shuffles tasks that are ready together. These are the switches through which Hypothesis seeds that.
    scheduler: Any = _run
    was_deterministic = scheduler._ALLOW_DETERMINISTIC_SCHEDULING
    scheduler._ALLOW_DETERMINISTIC_SCHEDULING = True
    scheduler._r.seed(seed)
    try:
        return trio.run(main, *args, clock=MockClock(autojump_threshold=0))
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error from error.__cause__
    finally:
        scheduler._ALLOW_DETERMINISTIC_SCHEDULING = was_deterministic
