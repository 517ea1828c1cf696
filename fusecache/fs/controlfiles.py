"""The control tree as inodes and open files."""

import contextlib
import errno
import hashlib
import os
import stat
from dataclasses import dataclass

import trio

from fusecache.control.tree import Caller, ControlTree, Node, TreePath
from fusecache.fs.session import Ledger

# An inode is this bit and a hash of the node's path, so that every server arrives at the same one.
CONTROL_BIT = 1 << 47
SERIAL_BITS = 16  # a file handle is its inode, followed by a serial number


def is_control(inode_or_handle: int) -> bool:
    return inode_or_handle >= CONTROL_BIT


@dataclass(slots=True)
class OpenFile:
    path: TreePath
    caller: Caller
    text: bytes | None = None


class ControlFiles:
    """All methods raise OSError."""

    def __init__(self, tree: ControlTree, ledger: Ledger) -> None:
        self._tree, self._ledger = tree, ledger
        self._paths: dict[int, TreePath] = {}
        self._open: dict[int, OpenFile] = {}
        self._unsearched: list[TreePath] = [()]

    def inode_of(self, path: TreePath) -> int:
        digest = hashlib.blake2b(os.fsencode("/".join(path)), digest_size=6).digest()
        inode = CONTROL_BIT | int.from_bytes(digest)
        self._paths[inode] = path
        return inode

    def path_of(self, inode: int) -> TreePath:
        # Only after a takeover does the kernel know inodes that we have not handed out.
        started_over = False
        while inode not in self._paths:
            if not self._unsearched:
                if started_over:
                    raise OSError(errno.ENOENT, "no such control file")
                # A directory that was gone during the search may be back, with names that the kernel kept.
                self._unsearched, started_over = [()], True
            self._search(self._unsearched.pop())
        return self._paths[inode]

    def node(self, inode: int) -> Node:
        return self._tree.node(self.path_of(inode))

    def child(self, parent: int, name: str) -> tuple[int, Node]:
        path = (*self.path_of(parent), name)
        node = self._tree.node(path)
        return self.inode_of(path), node

    def parent_of(self, inode: int) -> int | None:
        path = self.path_of(inode)
        return self.inode_of(path[:-1]) if path else None

    def children(self, parent: int) -> list[tuple[str, int, Node]]:
        path = self.path_of(parent)
        return [(name, self.inode_of((*path, name)), node) for name, node in self._tree.children(path)]

    def open(self, inode: int, flags: int, caller: Caller) -> int:
        """As in sysfs, the mode holds for root too."""
        needed = {os.O_RDONLY: 0o400, os.O_WRONLY: 0o200}.get(flags & os.O_ACCMODE, 0o600)
        if self.node(inode).mode & needed != needed:
            raise OSError(errno.EACCES, "not a file for that")
        for _ in range(1 << SERIAL_BITS):
            handle = inode << SERIAL_BITS | self._ledger.next_handle() % (1 << SERIAL_BITS)
            if handle not in self._open:
                self._open[handle] = OpenFile(self.path_of(inode), caller)
                return handle
        raise OSError(errno.ENFILE, "this file is open too often")

    async def read(self, handle: int, offset: int, length: int) -> bytes:
        """A read from the start takes a new value, and those that go on from there see that same one."""
        file = self._file(handle)
        if file.text is None or offset == 0:
            pieces: list[bytes] = []
            for piece in self._tree.read(file.path):
                if pieces:
                    await trio.lowlevel.checkpoint()
                pieces.append(piece)
            file.text = b"".join(pieces)
        return file.text[offset : offset + length]

    async def write(self, handle: int, data: bytes) -> None:
        file = self._file(handle)
        await self._tree.write(file.path, data, file.caller)

    def close(self, handle: int) -> None:
        self._open.pop(handle, None)

    def _search(self, directory: TreePath) -> None:
        self.inode_of(directory)
        with contextlib.suppress(OSError):  # its device has gone since
            for name, node in self._tree.children(directory):
                self.inode_of((*directory, name))
                if stat.S_ISDIR(node.mode):
                    self._unsearched.append((*directory, name))

    def _file(self, handle: int) -> OpenFile:
        if handle not in self._open:
            # An earlier server opened it. For writing, only the mount's owner or root could have asked.
            owner = Caller(os.getuid(), 0)
            self._open[handle] = OpenFile(self.path_of(handle >> SERIAL_BITS), owner)
        return self._open[handle]
