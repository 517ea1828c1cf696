"""Where a mount's log goes: to standard error, which for a daemon is a file."""

import contextlib
import logging
import os
from pathlib import Path
from urllib.parse import quote

from fusecache.text import printable_lines, redacted

ROTATE_BYTES = 4 << 20
SYSLOG_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3, logging.CRITICAL: 2}


class LineFormatter(logging.Formatter):
    """The journal adds the time itself, and takes each line's level from a prefix."""

    def __init__(self, *, for_journal: bool) -> None:
        super().__init__()
        self._for_journal = for_journal

    def format(self, record: logging.LogRecord) -> str:
        if self._for_journal:
            prefix = f"<{SYSLOG_PRIORITIES.get(record.levelno, 7)}>"
        else:
            prefix = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: "
        lines = printable_lines(redacted(super().format(record))).split("\n")
        return "\n".join(prefix + line for line in lines)


def start_logging(fd: int) -> None:
    stream = os.fstat(fd)
    handler = logging.StreamHandler(os.fdopen(fd, "w", errors="backslashreplace", closefd=False))
    is_journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    handler.setFormatter(LineFormatter(for_journal=is_journal))
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("fusecache").setLevel(logging.INFO)
    logging.raiseExceptions = False  # a full disk must not turn log lines into failures


def default_log_path(state_directory: Path, mountpoint: str) -> Path:
    """/mnt/fc logs to log/mnt-fc.log."""
    name = quote(os.fsencode(mountpoint.strip("/"))).replace("/", "-")
    return state_directory / "log" / f"{name[-200:]}.log"


def open_log(path: Path) -> int:
    """Appends to the file. A long one is first set aside, in place of the one before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(OSError):
        if path.stat().st_size > ROTATE_BYTES:
            path.replace(f"{path}.1")
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
