"""The kinds of declaration from which the control tree and its manual page are made.

A directory is a table of declarations about one subject: an image, a cache device or the pool.
"""

import logging
import stat
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from fusecache.control.context import Context
from fusecache.control.writes import Write
from fusecache.errors import FusecacheError
from fusecache.text import printable, quoted
from fusecache.tunables import Tunable, Value
from fusecache.values import allowed, parse_value, show_value

log = logging.getLogger("fusecache")

S = TypeVar("S", contravariant=True)


def always(context: Context, subject: object) -> bool:
    return True


@dataclass(frozen=True)
class File(Generic[S]):
    """`read` gives the text without its newline, or an iterator over pieces of it with the newline.

    A file is left out while it has nothing true to show.
    """

    name: str
    help: str
    read: Callable[[Context, S], object] | None = None
    write: Callable[[Context, S, Write], Awaitable[None]] | None = None
    present: Callable[[Context, S], bool] = always
    takes: str = ""
    default: str = ""

    @property
    def mode(self) -> int:
        return stat.S_IFREG | (0o444 if self.read else 0) | (0o200 if self.write else 0)


@dataclass(frozen=True)
class Link(Generic[S]):
    name: str
    help: str
    target: Callable[[Context, S], str]
    present: Callable[[Context, S], bool] = always


@dataclass(frozen=True)
class Folder(Generic[S]):
    """A subdirectory about the same subject."""

    name: str
    help: str
    table: "Table[S]"
    present: Callable[[Context, S], bool] = always


class Table(Generic[S]):
    def __init__(self, *entries: File[S] | Link[S] | Folder[S]) -> None:
        self.entries = {entry.name: entry for entry in entries}
        assert len(self.entries) == len(entries), "a name is declared twice"


class Tuned(Protocol):
    @property
    def settings(self) -> object: ...

    async def set(self, name: str, value: Value) -> None: ...


def tunable_files(
    tunables: Mapping[str, Tunable],
    owner: Callable[[Context, S], Tuned],
    live: Mapping[str, Callable[[S], str]] | None = None,
) -> Iterator[File[S]]:
    """A file for each tunable. `live` has the text of those that show more than what was last set."""
    for name, tunable in tunables.items():
        yield _tunable_file(name, tunable, owner, (live or {}).get(name))


def _tunable_file(
    name: str, tunable: Tunable, owner: Callable[[Context, S], Tuned], live: Callable[[S], str] | None
) -> File[S]:
    def read(context: Context, subject: S) -> str:
        return live(subject) if live else show_value(tunable, getattr(owner(context, subject).settings, name))

    async def write(context: Context, subject: S, written: Write) -> None:
        if tunable.kind in ("size", "rate") and written.text == read(context, subject) != "0.0k":
            return  # the printed form is rounded, and writing it back must not move the value
        value, note = parse_value(name, tunable, written.text)
        await owner(context, subject).set(name, value)
        if note:
            log.warning("%s: %s", printable(written.file), note)

    default = str(tunable.default) if tunable.kind == "choice" else show_value(tunable, tunable.default)
    help = tunable.help + ("" if tunable.persistent else "; not remembered")
    return File(name, help, read, write, takes=allowed(name, tunable), default=default)


def fixed(name: str, value: str, why: str, choices: tuple[str, ...] = ()) -> File[S]:
    """One of bcache's tunables that has a single value here. Scripts that set that value still work."""
    tunable = (
        Tunable("choice", value, why, choices=choices) if choices else Tunable("number", int(value), why)
    )

    async def write(context: Context, subject: S, written: Write) -> None:
        try:
            text = "0" if written.text.lower() in ("off", "no", "false") else written.text
            if parse_value(name, tunable, text)[0] == tunable.default:
                return
        except FusecacheError:
            pass
        raise FusecacheError(f"{quoted(written.text)} is not valid; only {value} is, as {why}")

    text = show_value(tunable, tunable.default)
    return File(name, f"Fixed, as {why}", lambda *_: text, write, takes=f"only {value}", default=value)
