"""The background tasks of a pool."""

from collections.abc import Awaitable, Callable
from typing import Any

import trio


class Tasks:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self.abandoned = False  # the pool is crashing

    @property
    def are_ending(self) -> bool:
        return self.abandoned or self._nursery.cancel_scope.cancel_called

    def spawn(self, task: Callable[..., Awaitable[object]], *arguments: Any) -> None:
        """Runs a task until the pool stops."""
        if not self._nursery.cancel_scope.cancel_called:
            self._nursery.start_soon(task, *arguments)

    def spawn_within(self, scope: trio.CancelScope, task: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            with scope:
                await task()

        self.spawn(run)

    def cancel(self) -> None:
        self._nursery.cancel_scope.cancel()
