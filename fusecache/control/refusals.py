"""Why writes to control files were refused. write(2) can only answer with an errno."""

import logging
from collections import deque

from fusecache.control.writes import Write
from fusecache.errors import FusecacheError
from fusecache.text import printable, printable_lines, quoted, redacted

log = logging.getLogger("fusecache")

_KEPT = 64


class Refusals:
    """`last` is for people. `recent` lets each of several writers at once find its own."""

    def __init__(self) -> None:
        self.last = "none"
        self.recent: deque[dict[str, object]] = deque(maxlen=_KEPT)

    def add(self, write: Write, error: FusecacheError) -> None:
        reason, value = printable_lines(redacted(str(error))), quoted(write.text)
        self.recent.append(
            {
                "file": write.file,
                "value": value,
                "pid": write.caller.pid,
                "errno": error.errno,
                "reason": reason,
            }
        )
        self.note(
            write.file,
            reason if value in reason or not write.value else f"{quoted(write.value)} was refused: {reason}",
        )
        log.info("%s", self.last)

    def note(self, file: str, reason: str) -> None:
        self.last = printable(redacted(f"{file}: {reason}".replace("\n", " ")))
