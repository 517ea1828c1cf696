"""The pool's images as inodes: which exist, which are open, and what the kernel must learn of changes."""

import errno
import logging
import os
import subprocess
import sys
from typing import NoReturn

import trio
from msgspec.structs import replace

from fusecache.devices.blocking import in_thread
from fusecache.devices.core import Device
from fusecache.devices.files import FileDevice
from fusecache.devices.probing import attribute
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.fs import protocol
from fusecache.fs.controlfiles import SERIAL_BITS
from fusecache.fs.holes import Holes
from fusecache.fs.loops import loops_over
from fusecache.fs.mounttable import block_device_under
from fusecache.fs.notes import Notes
from fusecache.fs.session import Session
from fusecache.fs.users import users_of
from fusecache.store.geometry import MAX_BACKINGS

FIRST_IMAGE_INODE = MAX_BACKINGS  # so that the remainder of an inode is its image's number

log = logging.getLogger("fusecache")


class Images:
    """No inode is ever given to another image. A file handle is an inode, followed by a serial number."""

    def __init__(self, pool: Pool, session: Session, fuse_fd: int, nursery: trio.Nursery) -> None:
        self.mountpoint = session.options.mountpoint
        self.by_inode: dict[int, Image] = {}
        self._pool, self._ledger, self._fuse_fd, self._nursery = pool, session.ledger, fuse_fd, nursery
        self._allows_others = session.options.allow_other
        self._sizes: dict[int, int] = {}
        self._holes: dict[int, Holes] = {}
        self._advised: set[int] = set()
        self._announcements: list[trio.Event] = []
        self.refresh()

    def inode_of(self, image: Image) -> int:
        return FIRST_IMAGE_INODE + self._ledger.removals[image.number] * MAX_BACKINGS + image.number

    def named(self, name: str) -> Image:
        image = self._pool.images.get(name)
        if image is None or self.inode_of(image) not in self.by_inode:
            raise OSError(errno.ENOENT, "no such image")
        return image

    def at(self, inode: int) -> Image:
        if inode not in self.by_inode:
            raise OSError(errno.ENOENT, "the image has been unregistered")
        return self.by_inode[inode]

    def behind(self, handle: int) -> Image:
        return self.at(handle >> SERIAL_BITS)

    def notes_on(self, image: Image) -> Notes:
        return self._ledger.notes[image.number]

    def holes_of(self, inode: int) -> Holes:
        if inode not in self._holes:
            self._holes[inode] = Holes(self.at(inode))
        return self._holes[inode]

    def open(self, inode: int) -> int:
        self._ledger.opens[self.at(inode).number] += 1
        return inode << SERIAL_BITS | self._ledger.next_handle() % (1 << SERIAL_BITS)

    async def close(self, handle: int) -> None:
        self._holes.pop(handle >> SERIAL_BITS, None)
        if image := self.by_inode.get(handle >> SERIAL_BITS):
            self.notes_on(image).forget(handle)
            # A release is sent again if its server died over it.
            self._ledger.opens[image.number] = max(self._ledger.opens[image.number] - 1, 0)
            if image.modified.admits_changes and not self._ledger.opens[image.number]:
                image.modified.settle()
                await self._pool.caches.save_if_possible()

    async def change_access(self, inode: int, changes: dict[str, int]) -> None:
        """The kernel has checked that the caller may."""
        image = self.at(inode)
        image.entry.amend(access=replace(image.record.access, **changes))
        self._pool.announce(image)
        await self._pool.caches.save_if_possible()
        if not self._allows_others:
            log.info("%s: other users cannot reach it unless it is mounted with --allow-other", image.name)

    def refuse_resize(self, inode: int) -> NoReturn:
        """The caller learns only EPERM, so the log has the way out."""
        if inode not in self._advised:
            self._advised.add(inode)
            log.warning(
                "%s: refused a truncation, as an image has its backing device's size. Write in place, with "
                "`dd conv=notrunc`, `qemu-img convert -n` or `nbdcopy -- SOURCE [ nbdkit file IMAGE ]`",
                self.at(inode).name,
            )
        raise OSError(errno.EPERM, "an image cannot be truncated")

    def opens(self, image_number: int) -> int:
        return self._ledger.opens[image_number]

    async def users(self, image_name: str) -> list[str]:
        """Empty only if nobody has the image open."""
        number = self.named(image_name).number
        if not self._ledger.opens[number]:
            return []
        users = await in_thread(lambda: users_of(f"{self.mountpoint}/{image_name}"))
        return (users or ["a process that is hidden from this user"]) if self._ledger.opens[number] else []

    def disk_number(self, device: Device | None) -> str | None:
        number = block_device_under(device.lock_fd) if isinstance(device, FileDevice) else None
        return None if number is None else f"{os.major(number)}:{os.minor(number)}"

    def loop_number(self, image_name: str) -> str | None:
        loops = loops_over(f"{self.mountpoint}/{image_name}")
        return (attribute(loops[0].folder, "dev") or None) if loops else None

    def refresh(self) -> None:
        """Follows the pool after an image came, went or grew."""
        for inode, image in list(self.by_inode.items()):
            if not image.entry.is_registered:
                del self.by_inode[inode], self._sizes[inode]
                self._ledger.removals[image.number] += 1
                self._ledger.opens[image.number] = 0
                self.notes_on(image).clear()
        for image in self._pool.images.values():
            inode = self.inode_of(image)
            if self._sizes.get(inode, image.size_bytes) != image.size_bytes:
                protocol.forget_attributes(self._fuse_fd, inode)
                self._announcements.append(trio.Event())
                self._nursery.start_soon(self._announce_growth, image.name, self._announcements[-1])
            self.by_inode[inode], self._sizes[inode] = image, image.size_bytes

    async def growth_announced(self) -> None:
        for announcement in list(self._announcements):
            await announcement.wait()

    async def _announce_growth(self, name: str, ended: trio.Event) -> None:
        command = [sys.executable, "-m", "fusecache.fs.loops", f"{self.mountpoint}/{name}"]
        try:
            await in_thread(lambda: subprocess.run(command, stdin=subprocess.DEVNULL))
        except OSError as error:
            log.warning("%s: its loop devices need `losetup -c` to grow: %s", name, error.strerror)
        finally:
            self._announcements.remove(ended)
            ended.set()
