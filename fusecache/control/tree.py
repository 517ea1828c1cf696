"""The control tree, free of FUSE: nodes by path, to read and to write."""

import errno
import stat
from dataclasses import dataclass
from typing import Any, Protocol

import trio

TreePath = tuple[str, ...]
"""The names from MNT/control down to a node; () is MNT/control. It never leads through a link."""

MAX_WRITE_BYTES = 8192


@dataclass(frozen=True, slots=True)
class Node:
    """`mode` is a whole st_mode, type and permissions. `target` is a link's relative text."""

    mode: int
    target: str = ""


@dataclass(frozen=True, slots=True)
class Caller:
    """Who opened the file that is being written."""

    uid: int
    gid: int
    pid: int


class Mount(Protocol):
    """What the tree must know of the filesystem that shows it."""

    @property
    def mountpoint(self) -> str: ...

    async def users(self, image_name: str) -> list[str]:
        """Who has the image open, such as `/dev/loop3` or `qemu (pid 812)`; empty only if nobody has."""


class ControlTree:
    """All methods raise OSError, with ENOENT for a node that has gone."""

    def __init__(self, pool: Any, nursery: trio.Nursery, mount: Mount) -> None:
        self._pool = pool

    def node(self, path: TreePath) -> Node:
        if path:
            raise OSError(errno.ENOENT, "no such control file")
        return Node(stat.S_IFDIR | 0o755)

    def children(self, path: TreePath) -> list[tuple[str, Node]]:
        """A directory's entries, in a stable order."""
        return []

    def read(self, path: TreePath) -> bytes:
        """A file's whole text, never empty. It waits for nothing."""
        raise OSError(errno.ENOENT, "no such control file")

    async def write(self, path: TreePath, data: bytes, caller: Caller) -> None:
        """Take one write(2) as one whole value, whatever its offset."""
        raise OSError(errno.ENOENT, "no such control file")

    def is_leaving(self, image_name: str) -> bool:
        """Whether the image is being unregistered, and so must not be opened."""
        return False
