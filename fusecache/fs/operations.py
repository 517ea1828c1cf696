"""pyfuse3's handlers: the namespace, the control files and, without the fast path, image I/O."""

import errno
import functools
import os
import stat
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, cast

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from fusecache.control.tree import Caller, ControlTree, Node
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.fs.controlfiles import ControlFiles, is_control
from fusecache.fs.failures import code_of, errno_for, must_refuse_probe
from fusecache.fs.holes import seek_without_holes, used_bytes
from fusecache.fs.images import Images
from fusecache.fs.protocol import ATTR_OUT
from fusecache.fs.seams import Seams
from fusecache.fs.session import Session

ROOT = pyfuse3.ROOT_INODE
PAGE_BYTES = 4096
ATTRIBUTE_SECONDS = 1
LASTING_SECONDS = 3600.0

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def handler(
    method: Callable[Concatenate["Operations", Arguments], Awaitable[Result]],
) -> Callable[Concatenate["Operations", Arguments], Coroutine[Any, Any, Result]]:
    """Any exception but FUSEError would end the mount."""

    @functools.wraps(method)
    async def guarded(self: "Operations", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        self.unanswered += 1
        try:
            return await method(self, *args, **kwargs)
        except Exception as error:
            raise FUSEError(errno_for(error)) from None
        finally:
            self.unanswered -= 1
            if self._pool.abandoned:  # the server is crashing, and its successor is to answer this
                await trio.sleep_forever()
            for callback in self.before_reply:
                callback()

    return guarded


class Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, pool: Pool, images: Images, seams: Seams, tree: ControlTree, session: Session) -> None:
        super().__init__()
        self.unanswered = 0
        self.before_reply: list[Callable[[], None]] = []
        self._pool, self._images, self._tree, self._mounted_ns = pool, images, tree, session.mounted_ns
        self._seams, self._control = seams, ControlFiles(tree, session.ledger)

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if parent_inode != ROOT:
            return self._describe_node(*self._control.child(parent_inode, os.fsdecode(name)))
        if name == b"control":
            return self._describe(self._control.inode_of(()))
        return self._describe_image(self._images.named(os.fsdecode(name)))

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return self._describe(inode)

    @handler
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        """Times are ignored, and so is the truncation that `echo >` asks of a control file.

        An image refuses O_TRUNC: a program that believed it empty would skip writing its zeros.
        """
        now = self._describe(inode)
        if fields.update_size and not is_control(inode) and attr.st_size != now.st_size:
            self._images.refuse_resize(inode)
        asked = {
            "uid": (fields.update_uid, attr.st_uid, now.st_uid),
            "gid": (fields.update_gid, attr.st_gid, now.st_gid),
            "mode": (fields.update_mode, stat.S_IMODE(attr.st_mode), stat.S_IMODE(now.st_mode)),
        }
        if changes := {key: new for key, (is_set, new, old) in asked.items() if is_set and new != old}:
            if inode == ROOT or is_control(inode) or changes.get("mode", 0) > 0o777:
                raise OSError(errno.EPERM, "only an image's owners and permissions can change")
            await self._images.change_access(inode, changes)
        return self._describe(inode)

    @handler
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return os.fsencode(self._control.node(inode).target)

    @handler
    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        return inode

    @handler
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        """Entries go by their inodes, so that a listing neither skips nor repeats while devices change."""
        if fh == ROOT:
            entries = [(image.name, self._describe_image(image)) for image in self._images.by_inode.values()]
            entries.append(("control", self._describe(self._control.inode_of(()))))
        else:
            children = self._control.children(fh)
            entries = [(name, self._describe_node(inode, node)) for name, inode, node in children]
        parent = self._control.parent_of(fh) if fh != ROOT else None
        listing = {1: (".", self._describe(fh)), 2: ("..", self._describe(parent or ROOT))}
        listing |= {attributes.st_ino: (name, attributes) for name, attributes in entries}
        for place, (name, attributes) in sorted(listing.items()):
            if place > start_id and not pyfuse3.readdir_reply(token, os.fsencode(name), attributes, place):
                return

    @handler
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        """A loop device offers discard only if this works."""
        data = pyfuse3.StatvfsData()
        data.f_bsize = data.f_frsize = PAGE_BYTES
        data.f_blocks = sum(image.size_bytes for image in self._images.by_inode.values()) // PAGE_BYTES
        data.f_bfree = data.f_bavail = data.f_blocks  # nothing can fill it up, so no monitor should warn
        data.f_namemax = 255
        return data

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if is_control(inode):
            handle = self._control.open(inode, flags, Caller(ctx.uid, ctx.pid))
            return FileInfo(fh=handle, direct_io=True, keep_cache=False)
        image = self._images.at(inode)
        if self._tree.is_leaving(image.name):
            raise OSError(errno.EBUSY, "it is being unregistered")
        if image.backing.read_only and flags & os.O_ACCMODE != os.O_RDONLY:
            raise OSError(errno.EROFS, "the mount or its backing device is read-only")
        return FileInfo(fh=self._images.open(inode), keep_cache=False)

    @handler
    async def read(self, fh: int, off: int, size: int) -> bytes:
        if is_control(fh):
            return await self._control.read(fh, off, size)
        image = self._images.behind(fh)
        if size == 1 and must_refuse_probe(image.size_bytes, off):
            raise OSError(errno.EINVAL, "direct I/O is best done in sectors")
        length = min(size, image.size_bytes - off)
        return bytes(await image.read(off, length)) if length > 0 else b""

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        if is_control(fh):
            await self._seams.close()  # a drain, for one, is to cover every write that has returned
            await self._control.write(fh, buf)
            return len(buf)
        image = self._images.behind(fh)
        if off >= image.size_bytes:
            raise OSError(errno.ENOSPC, "past the end of the image")
        data = buf[: image.size_bytes - off]  # as on a disk, a write across the end is cut short
        notes = self._images.notes_on(image)
        try:
            await image.write(off, data)
        except Exception as error:
            if not self._pool.abandoned:
                notes.write_failed(fh, off, code_of(error))
            raise
        notes.write_ended(off + len(data))
        return len(data)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        if is_control(fh):
            return
        image = self._images.behind(fh)
        notes = self._images.notes_on(image)
        notes.fsync_began()
        await image.flush()
        if (code := notes.error_for_fsync(fh)) and not self._pool.abandoned:
            notes.fsync_failed(fh)
            raise OSError(code, "a write may have been cut short")

    @handler
    async def seek(self, inode: int, offset: int, whence: int) -> int:
        if is_control(inode):
            return seek_without_holes(PAGE_BYTES, offset, whence)
        await self._seams.close(self._images.at(inode))
        return await self._images.holes_of(inode).seek(offset, whence)

    @handler
    async def release(self, fh: int) -> None:
        if is_control(fh):
            self._control.close(fh)
        else:
            await self._images.close(fh)

    @handler
    async def _accept(self, *arguments: object) -> None:
        pass

    @handler
    async def _refuse(self, *arguments: object) -> NoReturn:
        raise OSError(errno.EPERM, "images come and go by register and unregister")

    releasedir = fsyncdir = cast(Any, _accept)
    create = mknod = mkdir = symlink = link = rename = unlink = rmdir = cast(Any, _refuse)

    def attribute_reply(self, inode: int, is_for_read: bool) -> bytes:
        """For the fast path, which answers GETATTR on an image itself."""
        of = self._describe_image(self._images.at(inode), is_for_read)
        seconds, nanoseconds = divmod(of.st_mtime_ns, 10**9)
        sizes, times = (inode, of.st_size, of.st_blocks), (seconds,) * 3 + (nanoseconds,) * 3
        rest = (of.st_mode, of.st_nlink, of.st_uid, of.st_gid, of.st_blksize)
        return ATTR_OUT.pack(ATTRIBUTE_SECONDS, *sizes, *times, *rest)

    def _describe(self, inode: int) -> EntryAttributes:
        if inode == ROOT:
            return self._attributes(ROOT, stat.S_IFDIR | 0o755, 0)
        if is_control(inode):
            return self._describe_node(inode, self._control.node(inode))
        return self._describe_image(self._images.at(inode))

    def _describe_node(self, inode: int, node: Node) -> EntryAttributes:
        size_bytes = PAGE_BYTES if stat.S_ISREG(node.mode) else len(os.fsencode(node.target))
        attributes = self._attributes(inode, node.mode, size_bytes)
        if node.lasting:
            attributes.entry_timeout = LASTING_SECONDS
        return attributes

    def _describe_image(self, image: Image, is_for_read: bool = False) -> EntryAttributes:
        access = image.record.access
        mode = (0o400 if image.backing.read_only else 0o600) if access.mode is None else access.mode
        attributes = self._attributes(self._images.inode_of(image), stat.S_IFREG | mode, image.size_bytes)
        if access.uid is not None:
            attributes.st_uid = access.uid
        if access.gid is not None:
            attributes.st_gid = access.gid
        attributes.st_blocks = -(-used_bytes(image) // 512)
        changed_ns = self._images.notes_on(image).time_to_show(image.modified.ns, is_for_read)
        attributes.st_atime_ns = attributes.st_mtime_ns = attributes.st_ctime_ns = changed_ns
        return attributes

    def _attributes(self, inode: int, mode: int, size_bytes: int) -> EntryAttributes:
        attributes = EntryAttributes()
        attributes.st_ino, attributes.st_mode, attributes.st_size = inode, mode, size_bytes
        attributes.st_uid, attributes.st_gid = os.getuid(), os.getgid()
        attributes.st_atime_ns = attributes.st_mtime_ns = attributes.st_ctime_ns = self._mounted_ns
        # Unless it is known to last, a name is looked up each time, as devices come and go.
        attributes.entry_timeout, attributes.attr_timeout = 0, ATTRIBUTE_SECONDS
        return attributes
