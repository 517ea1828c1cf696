"""What systemd is told of a start, if it is listening."""

import logging
import os
import signal
import socket
from collections.abc import Callable
from pathlib import Path

from fusecache.devices.probing import attribute

LOOK_EVERY_SECONDS = 5
MORE_SECONDS = 300

log = logging.getLogger("fusecache")


def ready(main_pid: int | None = None) -> None:
    if os.environ.get("NOTIFY_SOCKET"):
        signal.setitimer(signal.ITIMER_REAL, 0)
    _send("READY=1\nSTATUS=" + (f"\nMAINPID={main_pid}" if main_pid else ""))


def progress(done_bytes: int, total_bytes: int) -> None:
    _ask_for_time(f"\nSTATUS=Reading the index: {100 * done_bytes // max(total_bytes, 1)}%")


def ask_for_time_while_working(pid_of: Callable[[], int | None]) -> None:
    """Until `ready`, for as long as that process reads or writes a disk."""
    before: list[str] = []

    def look(number: int, frame: object) -> None:
        lines = attribute(Path(f"/proc/{pid_of()}"), "io").splitlines()
        if (counts := [line for line in lines if "_bytes" in line]) != before:
            before[:] = counts
            _ask_for_time()

    if os.environ.get("NOTIFY_SOCKET"):
        signal.signal(signal.SIGALRM, look)
        signal.setitimer(signal.ITIMER_REAL, LOOK_EVERY_SECONDS, LOOK_EVERY_SECONDS)


def _ask_for_time(more: str = "") -> None:
    _send(f"EXTEND_TIMEOUT_USEC={MORE_SECONDS * 10**6}{more}")


def _send(text: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(text.encode(), "\0" + address[1:] if address[0] == "@" else address)
        except OSError as error:
            log.warning("cannot notify %s: %s", address, error)
