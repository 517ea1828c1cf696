"""Holds the mount and the devices' locks, and starts a new server when one dies.

It has one thread and loads neither trio nor numpy. Each server is a fork of it.
"""

import contextlib
import errno
import logging
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from fusecache.errors import FusecacheError
from fusecache.fs import mounting, protocol, verdict
from fusecache.fs.channel import Channel, Message
from fusecache.fs.ending import clear_dead_mount
from fusecache.fs.mounttable import our_mount_at
from fusecache.fs.session import Lock, Options, Session, stop_signals
from fusecache.text import printable, redacted

PAUSES_SECONDS = (0.0, 0.1, 0.3, 1.0)  # before each further try; after the last, the supervisor gives up
HEALTHY_SECONDS = 10.0
EXIT_SECONDS = 5.0

log = logging.getLogger("fusecache")


@dataclass
class Life:
    """What became of one server."""

    ready_at: float | None = None
    refusal: str = ""
    exit_code: int = 0

    @property
    def was_useful(self) -> bool:
        """A request that crashes one server is sent to the next, so getting ready is not proof enough."""
        if self.ready_at is None:
            return False
        return self.exit_code == -signal.SIGKILL or time.monotonic() - self.ready_at > HEALTHY_SECONDS

    @property
    def cause(self) -> str:
        if self.exit_code < 0:
            return f"the server died of signal {-self.exit_code} ({signal.strsignal(-self.exit_code)})"
        return self.refusal or f"the server ended with status {self.exit_code}"


class Supervisor:
    """`on_ready` is called once, when the images work; `on_news` with each warning and progress before."""

    def __init__(
        self, options: Options, on_ready: Callable[[], None], on_news: Callable[[Message], None]
    ) -> None:
        self._options, self._on_ready, self._on_news = options, on_ready, on_news
        self.server_pid: int | None = None
        self._is_stopping = self._must_unmount = False
        self._verdict = verdict.Verdict()

    def run(self) -> None:
        """Mounts, and returns after a clean stop. Raises FusecacheError if writes may be lost."""
        options, caches = self._options, self._options.plan.caches
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it came ignored, no exit status would be kept
        for number in stop_signals():
            signal.signal(number, self._pass_signal_on)
        source = redacted(caches[0]) if caches else "fusecache"
        fuse_fd = mounting.mount(options.mountpoint, source, allow_other=options.allow_other)
        mount = our_mount_at(options.mountpoint)
        abilities = protocol.negotiate(fuse_fd, fast_path=options.fast_path)
        self._session = Session(options, fuse_fd, abilities, caches)
        place = verdict.make_place()
        try:
            self._keep_serving()
        except FusecacheError as error:
            verdict.leave(place, verdict.Verdict(str(error)))
            raise
        else:
            verdict.leave(place, self._verdict)
            if self._verdict.failure:
                raise FusecacheError(self._verdict.failure, errno.EIO)
        finally:
            self._disconnect(unmount=self._is_stopping or not self._session.is_takeover)
            for lock in self._session.locks.values():
                os.close(lock.fd)
            if self._must_unmount and our_mount_at(options.mountpoint) == mount:
                for advice in clear_dead_mount(options.mountpoint):
                    log.info("%s", advice)

    def _keep_serving(self) -> None:
        life, failures, ending = self._run_server(), 0, ""
        if not self._session.is_takeover:
            raise FusecacheError(life.cause if life.exit_code else "stopped before the images were ready")
        while life.exit_code:
            failures = 0 if life.was_useful else failures + 1
            if failures > len(PAUSES_SECONDS):
                ending = f"giving up after {failures} servers in a row failed: {life.cause}"
                break
            if not self._session.abilities.resends and self._session.fuse_fd is not None:
                # Its unanswered requests would hang for ever. Failing them all is the honest way out.
                ending = f"{life.cause}, and this kernel cannot resend its requests (that needs Linux 6.9)"
                self._disconnect(unmount=False)
            task = "take over" if self._session.fuse_fd is not None else "save what it had acknowledged"
            log.warning("%s; starting a new one to %s", life.cause, task)
            time.sleep(PAUSES_SECONDS[failures - 1] if failures else 0)
            life = self._run_server()
        if ending:
            where = printable(self._options.mountpoint)
            raise FusecacheError(f"{ending}\nAll I/O on {where} fails until you run `fusecache mount` again.")

    def _run_server(self) -> Life:
        signal.pthread_sigmask(signal.SIG_BLOCK, stop_signals())
        if self._is_stopping:
            self._disconnect(unmount=True)
        ours, theirs = Channel.pair()
        pid = os.fork()
        if pid == 0:
            ours.close()
            _become_server(self._session, theirs)
        self.server_pid = pid
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stop_signals())
        theirs.close()
        life = Life()
        while (message := ours.receive()) and message.kind != "done":
            self._handle(message, life, ours)
        self.server_pid = None
        # One that is done writes nothing more, but a hung device can keep it from ending.
        if message is None or _ends_within(pid, EXIT_SECONDS):
            life.exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        ours.close()
        return life

    def _handle(self, message: Message, life: Life, channel: Channel) -> None:
        session = self._session
        match message:
            case ("hold", [token, location, shown], [fd]):
                session.locks[token] = Lock(location, shown, fd)
            case ("release", [token], _):
                os.close(session.locks.pop(token).fd)
                channel.send("released", token)
            case ("caches", [locations], _):
                session.caches = locations
            case ("note" | "progress", _, _) if not session.is_takeover:
                self._on_news(message)
            case ("verdict", [failure, dirty_bytes], _):
                self._verdict = verdict.Verdict(failure, dirty_bytes)
            case ("refusal", [text], _):
                life.refusal = text
            case ("ready", _, _):
                life.ready_at = time.monotonic()
                if not session.is_takeover:
                    session.is_takeover = True
                    self._on_ready()
            case ("stopping", _, _):
                self._is_stopping = True
                self._disconnect(unmount=True)

    def _disconnect(self, *, unmount: bool) -> None:
        """Once nobody holds /dev/fuse, the kernel fails all requests instead of letting them wait."""
        if (fuse_fd := self._session.fuse_fd) is not None:
            self._must_unmount = unmount and protocol.is_connected(fuse_fd)
            self._session.fuse_fd = None
            os.close(fuse_fd)

    def _pass_signal_on(self, number: int, frame: object) -> None:
        self._is_stopping = True
        if self.server_pid is not None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.server_pid, signal.SIGTERM)
                os.kill(self.server_pid, signal.SIGCONT)


def _ends_within(pid: int, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _become_server(session: Session, channel: Channel) -> NoReturn:
    exit_code = 1
    try:
        from fusecache.fs.server import serve

        exit_code = serve(session, channel)
        if exit_code == 0:
            channel.send("done")
    except BaseException:
        log.exception("internal error in the server")
        channel.send("refusal", "the server had an internal error, which is in the log")
    finally:
        os._exit(exit_code)
