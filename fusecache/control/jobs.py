"""Long work that a write to a control file starts, and that runs on after the write has returned."""

import errno
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal

import trio

from fusecache.errors import FusecacheError
from fusecache.text import printable

log = logging.getLogger("fusecache")

MAX_RUNNING = 2048
# A job that has ended stays listed long enough for whoever polls it, and the newest few stay for good.
_KEEP_SECONDS = 60
_KEEP_AT_LEAST = 32
_KEEP_AT_MOST = 2 * MAX_RUNNING


@dataclass(eq=False)
class Job:
    """`tag` is the starter's own word for finding it again. `notes` are for the starter to read."""

    kind: str
    device: str
    tag: str = ""
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    done_bytes: int = 0
    total_bytes: int = 0
    error: FusecacheError | None = None
    notes: list[str] = field(default_factory=list)
    ended: trio.Event = field(default_factory=trio.Event)
    ended_at: float = 0.0
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)

    def report(self, done_bytes: int, total_bytes: int | None) -> None:
        self.done_bytes, self.total_bytes = done_bytes, total_bytes or 0

    def record(self) -> dict[str, object]:
        return {
            "kind": self.kind,
            "device": self.device,
            "tag": self.tag,
            "state": self.state,
            "done_bytes": self.done_bytes,
            "total_bytes": self.total_bytes,
            "error": str(self.error or ""),
            "notes": self.notes,
        }


Work = Callable[[Job], Awaitable[None]]


def as_refusal(error: Exception) -> FusecacheError:
    """Any failure as one that a user can read. A bug of ours is logged, and must not end the mount."""
    if isinstance(error, FusecacheError):
        return error
    if isinstance(error, ExceptionGroup):
        return as_refusal(error.exceptions[0])
    if isinstance(error, OSError):
        return FusecacheError(error.strerror or str(error), error.errno or errno.EIO)
    log.error("internal error in a control file", exc_info=error)
    return FusecacheError(f"internal error: {error!r}; the server's log has more", errno.EIO)


class Jobs:
    """The jobs of one mount. `on_failure` hears of each that fails."""

    def __init__(self, nursery: trio.Nursery, on_failure: Callable[[Job], None]) -> None:
        self._nursery = nursery
        self._on_failure = on_failure
        self.running: list[Job] = []
        self._ended: list[Job] = []

    def start(self, job: Job, work: Work) -> Job:
        if len(self.running) >= MAX_RUNNING:
            raise FusecacheError(f"{MAX_RUNNING} jobs are running already; wait for some to end", errno.EBUSY)
        self.running.append(job)
        self._nursery.start_soon(self._run, job, work)
        return job

    def is_running(self, kind: str, device: str) -> bool:
        return any(job.kind == kind and job.device == device for job in self.running)

    def listed(self) -> list[Job]:
        """Those that ended lately, oldest first, and then the running ones."""
        stale = trio.current_time() - _KEEP_SECONDS
        spare = self._ended[:-_KEEP_AT_LEAST]
        del self._ended[: sum(job.ended_at < stale for job in spare)]
        return self._ended + self.running

    async def _run(self, job: Job, work: Work) -> None:
        try:
            with job.scope:
                await work(job)
        except Exception as error:
            job.state, job.error = "failed", as_refusal(error)
            log.info("%s of %s failed: %s", job.kind, printable(job.device), printable(str(job.error)))
            self._on_failure(job)
        else:
            job.state = "cancelled" if job.scope.cancelled_caught else "done"
        job.ended_at = trio.current_time()
        self.running.remove(job)
        self._ended.append(job)
        del self._ended[:-_KEEP_AT_MOST]
        job.ended.set()
