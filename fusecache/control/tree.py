"""The control tree, free of FUSE: nodes by path, to read and to write."""

import errno
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass

import trio

from fusecache.control.context import Context, Mount
from fusecache.control.files import RANGES
from fusecache.control.jobs import as_refusal
from fusecache.control.layout import Bound, Directory, Entry, Layout, short_path
from fusecache.control.writes import Caller, Write
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.units import trimmed

__all__ = ["MAX_WRITE_BYTES", "Caller", "ControlTree", "Mount", "Node", "TreePath"]

TreePath = tuple[str, ...]
"""The names from MNT/control down to a node; () is MNT/control. It never leads through a link."""

# Under a page, so that the first piece of a longer text that stdio or the kernel splits is refused too.
MAX_WRITE_BYTES = 4000
MAX_LIST_BYTES = 120 << 10  # of ranges, and only with a tag at the end to show that stdio has not cut it

_FRAME = {(), ("block",), ("fs",), ("fs", "bcache")}


@dataclass(frozen=True, slots=True)
class Node:
    """`mode` is a whole st_mode, type and permissions. `target` is a link's relative text.

    A `lasting` node is there, unchanged, for as long as its directory is, so its name may be cached.
    """

    mode: int
    target: str = ""
    lasting: bool = False


class ControlTree:
    """All methods raise OSError, with ENOENT for a node that has gone. Cancel the nursery to stop it."""

    def __init__(self, pool: Pool, nursery: trio.Nursery, mount: Mount) -> None:
        self._context = Context(pool, nursery, mount)
        self._layout = Layout(self._context)
        nursery.start_soon(self._context.statistics.keep_time)

    def node(self, path: TreePath) -> Node:
        entry, parent = self._find(path), self._find(path[:-1])
        return _node_of(path, entry, parent)

    def children(self, path: TreePath) -> list[tuple[str, Node]]:
        """A directory's entries, in a stable order."""
        directory = self._find(path)
        if not isinstance(directory, Directory):
            raise _os_error(errno.ENOTDIR)
        return [
            (name, _node_of((*path, name), entry, directory))
            for name, entry in directory.entries(self._context)
        ]

    def read(self, path: TreePath) -> Iterator[bytes]:
        """A file's text, never empty. One that takes long comes in pieces, with time for requests between."""
        bound = self._file(path)
        if bound.file.read is None:
            raise _os_error(errno.EACCES)
        text = bound.file.read(self._context, bound.subject)
        pieces = text if isinstance(text, Iterator) else [f"{text}\n"]
        return (piece.encode(errors="backslashreplace") for piece in pieces)

    async def write(self, path: TreePath, data: bytes, caller: Caller) -> None:
        """Take one write(2) as one whole value, whatever its offset."""
        bound = self._file(path)
        # The server opens devices with the owner's rights, so nobody with fewer may tell it to.
        if bound.file.write is None or caller.uid not in (0, os.getuid()):
            raise _os_error(errno.EACCES)
        most = MAX_LIST_BYTES if bound.file.takes == RANGES and b" tag=" in data[-80:] else MAX_WRITE_BYTES
        write = Write(short_path(path), trimmed(os.fsdecode(data[:most])), caller)
        try:
            if len(data) > most:
                raise FusecacheError(f"the value is too long; give at most {most} bytes")
            await bound.file.write(self._context, bound.subject, write)
        except Exception as error:
            refusal = as_refusal(error)
            self._context.refusals.add(write, refusal)
            raise _os_error(refusal.errno) from error

    def is_leaving(self, image_name: str) -> bool:
        """Whether the image is being unregistered, and so must not be opened."""
        return self._context.jobs.is_running("unregister", image_name)

    def _find(self, path: TreePath) -> Entry:
        entry: Entry | None = self._layout.root
        for name in path:
            entry = entry.find(self._context, name) if isinstance(entry, Directory) else None
        if entry is None:
            raise _os_error(errno.ENOENT)
        return entry

    def _file(self, path: TreePath) -> Bound:
        entry = self._find(path)
        if not isinstance(entry, Bound):
            raise _os_error(errno.EISDIR)
        return entry


def _node_of(path: TreePath, entry: Entry, parent: Entry) -> Node:
    if isinstance(entry, str):
        return Node(stat.S_IFLNK | 0o777, entry)
    lasting = path in _FRAME or (isinstance(parent, Directory) and parent.always_has(path[-1]))
    return Node(entry.file.mode if isinstance(entry, Bound) else stat.S_IFDIR | 0o755, lasting=lasting)


def _os_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
