"""One life of a server: open the pool, serve the mount, and stop cleanly."""

import ctypes
import faulthandler
import gc
import logging
import os
import signal
from collections.abc import AsyncIterator

import trio

from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.engine.pool import Outcome
from fusecache.errors import FusecacheError
from fusecache.fs.channel import Channel
from fusecache.fs.fastpath import Runnable
from fusecache.fs.frontend import Frontend
from fusecache.fs.host import SupervisedHost
from fusecache.fs.session import SERVER_NAME, Session, stop_signals
from fusecache.text import printable

PR_SET_NAME, PR_SET_IO_FLUSHER = 15, 57
REPORT_EVERY_SECONDS = 0.5  # so a quick start shows no progress at all
MOST_LISTED = 8
GRACE_SECONDS = 2.0  # for the requests under way at a stop

log = logging.getLogger("fusecache")


def serve(session: Session, channel: Channel) -> int:
    """Runs in a fork of the supervisor, with the stop signals blocked. Returns the exit status."""
    _prepare_process(session)
    server = Server(session, channel)
    status = 0
    try:
        trio.run(server.run, instruments=[server.runnable])
    except* FusecacheError as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        channel.send("refusal", str(error))
        status = 1
    if session.fuse_fd is not None:
        os.close(session.fuse_fd)
    return status


def _prepare_process(session: Session) -> None:
    faulthandler.enable(2)
    libc = ctypes.CDLL(None)
    libc.prctl(PR_SET_NAME, SERVER_NAME)
    # Threads inherit this. Without it, an allocation of ours may wait for a write to our own loop device.
    if libc.prctl(PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0))) and not session.is_takeover:
        log.info("PR_SET_IO_FLUSHER is denied (it needs CAP_SYS_RESOURCE); going on without it")


async def _hold_nursery(task_status: trio.TaskStatus[trio.Nursery]) -> None:
    async with trio.open_nursery() as nursery:
        task_status.started(nursery)
        await trio.sleep_forever()


class NoteSender(logging.Handler):
    """Shows the warnings of a start to the user who is waiting for it."""

    def __init__(self, channel: Channel) -> None:
        super().__init__(logging.WARNING)
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        self._channel.send("note", record.getMessage())


class Server:
    def __init__(self, session: Session, channel: Channel) -> None:
        self.runnable = Runnable()
        self._session, self._channel = session, channel
        self._notes, self._next_report = NoteSender(channel), 0.0
        self._starting, self._serving = trio.CancelScope(), trio.CancelScope()
        self._hurry = trio.Event()
        # A successor must open the pool even if it is to stop at once: it holds acknowledged writes.
        self._may_cancel_start = not session.is_takeover

    async def run(self) -> None:
        log.addHandler(self._notes)
        with trio.open_signal_receiver(*stop_signals()) as signals:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, stop_signals())
            async with trio.open_nursery() as nursery:
                host = SupervisedHost(nursery, self._session, self._channel)
                nursery.start_soon(self._await_signal, signals)
                nursery.start_soon(self._listen_to_supervisor, host)
                with self._starting:
                    await self._use_pool(host)
                nursery.cancel_scope.cancel()

    async def _use_pool(self, host: SupervisedHost) -> None:
        session = self._session
        plan = Plan(session.caches) if session.is_takeover else session.options.plan
        self._next_report = trio.current_time() + REPORT_EVERY_SECONDS
        # Requests outlast the pool. Its stop ends those that hang, and must not find one cancelled halfway.
        async with trio.open_nursery() as requests:
            async with open_pool(host, plan, self._report) as pool:
                self._may_cancel_start, pool.hurry = False, self._hurry
                await host.follow(pool)
                if (fuse_fd := session.fuse_fd) is not None:
                    chores = await requests.start(_hold_nursery)
                    await self._serve(Frontend(pool, host, session, fuse_fd, requests, chores))
                    chores.cancel_scope.cancel()
            requests.cancel_scope.cancel()
        self._tell_verdict(pool.outcomes)

    def _tell_verdict(self, outcomes: dict[str, Outcome]) -> None:
        losses = [f"{printable(name)} at {each.at_risk}" for name, each in outcomes.items() if each.at_risk]
        listed = "; ".join(losses[:MOST_LISTED] + ["..."] * (len(losses) > MOST_LISTED))
        failure = f"a device failed, so writes may be lost: {listed}\nCheck it, and then the filesystem."
        self._channel.send(
            "verdict", failure if losses else "", sum(each.dirty_bytes for each in outcomes.values())
        )

    def _report(self, done_bytes: int, total_bytes: int) -> None:
        if trio.current_time() >= self._next_report:
            self._next_report = trio.current_time() + REPORT_EVERY_SECONDS
            self._channel.send("progress", done_bytes, total_bytes)

    async def _serve(self, frontend: Frontend) -> None:
        with self._serving:
            await frontend.serve(self.runnable, self._announce)
        self._channel.send("stopping")
        with trio.move_on_after(GRACE_SECONDS):
            await frontend.finish_requests()

    def _announce(self) -> None:
        log.removeHandler(self._notes)
        gc.freeze()  # or each full collection would hold up requests while it walks all modules
        self._channel.send("ready")
        verb = "took over" if self._session.is_takeover else "serves"
        log.info("process %d %s %s", os.getpid(), verb, printable(self._session.options.mountpoint))

    def _stop(self) -> None:
        self._hurry.set()
        self._serving.cancel()
        if self._may_cancel_start:
            self._starting.cancel()

    async def _await_signal(self, signals: AsyncIterator[int]) -> None:
        log.info("stopping on %s", signal.Signals(await anext(signals)).name)
        self._stop()

    async def _listen_to_supervisor(self, host: SupervisedHost) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._channel.socket)
            if (message := self._channel.receive()) is None:
                break
            host.on_released(*message.arguments)
        log.error("the supervisor has died, so nobody could take over; stopping")
        self._stop()
