"""Shows an open pool through a mount: puts the fast path, the relay and pyfuse3 together."""

import os
from collections.abc import Callable

import pyfuse3
import trio

from fusecache.control.tree import ControlTree
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.engine.volume.request import Request
from fusecache.fs import protocol
from fusecache.fs.failures import errno_for
from fusecache.fs.fastpath import FastPath, Runnable
from fusecache.fs.host import SupervisedHost
from fusecache.fs.images import Images
from fusecache.fs.operations import Operations
from fusecache.fs.relay import Relay
from fusecache.fs.requests import Requests
from fusecache.fs.seams import Seams
from fusecache.fs.session import Session

DISCARD_PATIENCE_SECONDS = 3.0


class Frontend:
    """Requests run in `nursery`, and the control tree's timers and long work in `chores`."""

    def __init__(
        self,
        pool: Pool,
        host: SupervisedHost,
        session: Session,
        fuse_fd: int,
        nursery: trio.Nursery,
        chores: trio.Nursery,
    ) -> None:
        self._session, self._fuse_fd, self._nursery = session, fuse_fd, nursery
        self._images = Images(pool, session, fuse_fd, nursery)
        self._seams = Seams(pool, self._images, session.ledger.seams, nursery)
        tree = ControlTree(pool, chores, self._images)
        self._operations = Operations(pool, self._images, self._seams, tree, session)
        self._operations.before_reply.append(host.report_caches)
        self._relay = Relay(self._operations, fuse_fd, session.abilities)
        self._requests = Requests(
            fuse_fd, pool, self._forward, self._resume_soon, self._operations.attribute_reply, self._seams
        )
        self._follow_pool()
        pool.on_change.append(self._follow_pool)

    async def serve(self, runnable: Runnable, on_ready: Callable[[], None]) -> None:
        """Takes requests until it is cancelled or the mount has gone."""
        await self._relay.greet()
        if self._session.is_takeover:
            protocol.ask_to_resend(self._fuse_fd)
        on_ready()
        if self._session.options.fast_path:
            os.set_blocking(self._fuse_fd, False)
            self._operations.before_reply.append(self._relay.pass_replies)
            self._nursery.start_soon(self._relay.serve)
            await FastPath(self._requests, runnable).serve()
        else:
            self._nursery.start_soon(self._relay.serve_without_fast_path)
            await self._relay.disconnected.wait()

    async def finish_requests(self) -> None:
        """Takes no more requests, and waits for the answers to those that it has."""
        pyfuse3.terminate()
        try:
            await self._seams.close()
            while self._requests.unanswered or self._operations.unanswered:
                await trio.sleep(0.005)
        finally:
            self._seams.give_up()

    def _follow_pool(self, changed: Image | None = None) -> None:
        self._images.refresh()
        self._requests.set_images(self._images.by_inode, self._session.ledger.notes)
        for image in self._images.by_inode.values():
            image.discards.patience_seconds = DISCARD_PATIENCE_SECONDS

    def _forward(self, request: bytes) -> None:
        """pyfuse3 has no handler for a seek."""
        _, opcode, unique, inode = protocol.IN_HEADER.unpack_from(request)
        if opcode == protocol.LSEEK:
            asked = protocol.LSEEK_IN.unpack_from(request, protocol.IN_HEADER.size)
            self._nursery.start_soon(self._seek, unique, inode, *asked)
        else:
            self._relay.forward(request)

    async def _seek(self, unique: int, inode: int, offset: int, whence: int) -> None:
        try:
            found = await self._operations.seek(inode, offset, whence)
        except pyfuse3.FUSEError as error:
            protocol.send(self._fuse_fd, protocol.message(-error.errno, unique))
        else:
            protocol.send(self._fuse_fd, protocol.message(0, unique, protocol.LSEEK_OUT.pack(found)))

    def _resume_soon(self, image: Image, request: Request) -> None:
        self._nursery.start_soon(_resume, image, request)


async def _resume(image: Image, request: Request) -> None:
    try:
        await image.io.resume(request)
    except Exception as error:
        request.finish(errno_for(error))
