"""An NBD export as a device: many requests in flight on one connection, made again when it breaks."""

import errno
import logging
from dataclasses import dataclass
from functools import partial

import trio

from fusecache.devices import libnbd
from fusecache.devices.blocking import in_thread
from fusecache.devices.core import Op
from fusecache.devices.libnbd import READING, WRITING, Connection
from fusecache.devices.nbd_lock import ExportLock
from fusecache.devices.nbd_recognition import insist_on_same_disk
from fusecache.devices.queued import QueuedDevice, Transfer
from fusecache.devices.uri import NbdUri
from fusecache.errors import FusecacheError

HANDSHAKE_SECONDS = 10.0
OUTAGE_GRACE_SECONDS = 5.0  # until `set_patience` says otherwise
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.05, 2.0
AWAITED_RETRY_SECONDS = 0.5  # while a transfer waits
LONGEST_ZERO = 1 << 30  # a command's length has 32 bits
# A server may refuse a fast zero for its alignment alone. qcow2's clusters and RBD's objects fit this.
FAST_ZERO_GRAIN = 4 << 20
REPLIES_PER_TURN = 2  # with more, requests come to travel in convoys, and each waits for all the others

log = logging.getLogger("fusecache")


async def open_nbd(
    location: str, nursery: trio.Nursery, *, read_only: bool, user: str, lock_fd: int | None
) -> "NbdDevice":
    uri = NbdUri(location)
    await in_thread(libnbd.library)
    lock = await in_thread(partial(ExportLock, uri, user, lock_fd))
    try:
        await lock.outwait_last_connection()
        connection = await in_thread(partial(Connection, uri, HANDSHAKE_SECONDS))
    except BaseException as error:
        lock.descriptors.close()
        if not isinstance(error, OSError):
            raise
        message = f"cannot connect to {uri.shown}: {error.strerror}; check the server and the URI"
        raise FusecacheError(message, error.errno or errno.EIO) from None
    device = NbdDevice(uri, lock, connection, read_only)
    nursery.start_soon(device.run)
    return device


@dataclass
class _Progress:
    began: float
    done_bytes: int = 0
    breaks: int = 0
    refused_fast_zero: bool = False
    covers: int = 0  # for a flush: the writes completed when it began


class NbdDevice(QueuedDevice):
    def __init__(self, uri: NbdUri, lock: ExportLock, connection: Connection, read_only: bool) -> None:
        self.uri, self.location, self.identity = uri, uri.shown, uri.identity
        self.export = export = connection.export
        self.size_bytes, self.alignment = export.size_bytes, export.block_bytes
        self.sector_bytes = export.block_bytes if export.block_bytes <= 4096 else 512
        self.read_only = read_only or export.read_only
        self._lock, self.lock_fd = lock, lock.fd
        self._connection: Connection | None = None
        self._active: dict[Transfer, _Progress] = {}
        self._writes = self._flushed_writes = 0
        self._patient, self._patience_seconds = True, OUTAGE_GRACE_SECONDS
        self._refusal: str | None = None  # of the last attempt to reconnect
        self._running, self._session = trio.CancelScope(), trio.CancelScope()
        self._needs_attention, self._reconnected, self._ended = trio.Event(), trio.Event(), trio.Event()
        self._adopt(connection)
        if not (export.can_flush or export.can_fua or self.read_only):
            log.warning("%s cannot flush: writes are only as safe as its server makes them", self.location)

    @property
    def optimal_bytes(self) -> int:
        return self.export.preferred_bytes

    def set_patience(self, seconds: float) -> None:
        self._patience_seconds = seconds
        self._fail_overdue()

    def start(self, transfer: Transfer) -> None:
        if self._connection is None and not (self._patient and self._patience_seconds):
            return transfer.finish(errno.EIO)
        self._active[transfer] = _Progress(trio.current_time(), covers=self._writes)
        return self._send(transfer)

    def outage(self) -> str | None:
        """A break that the first attempt mends, as when the export has grown, is none."""
        if self._connection is None and (self._refusal or not self._patient):
            cause = self._refusal or "no answer"
            return f"the connection is lost ({cause}); check the server, which is tried again and again"
        return None

    async def measure(self) -> int:
        """A server tells the size only in a handshake, so this takes a second connection where it may."""
        if self._connection is None:
            raise OSError(errno.ENOTCONN, "not connected")
        size_bytes = self.export.size_bytes
        if self.export.can_multi_conn:
            second = await in_thread(partial(Connection, self.uri, HANDSHAKE_SECONDS))
            second.close()
            size_bytes = second.export.size_bytes
        if size_bytes > self.export.size_bytes:
            await self.flush()
            self._session.cancel()
            with trio.move_on_after(HANDSHAKE_SECONDS):
                await self._reconnected.wait()
        self.size_bytes = min(size_bytes, self.export.size_bytes)
        return self.size_bytes

    async def aclose(self) -> None:
        await self.stop_transfers()
        self._running.cancel()
        with trio.CancelScope(shield=True):
            await self._ended.wait()

    async def run(self) -> None:
        try:
            with self._running:
                while True:
                    await self._serve()
                    await self._reconnect()
        finally:
            self._shut_down()

    # Transfers

    def _send(self, transfer: Transfer) -> None:
        """Sends the transfer's next piece, or leaves it for the next connection."""
        connection, export, progress = self._connection, self.export, self._active[transfer]
        if connection is None:
            return
        flags = libnbd.FLAG_FUA if export.can_fua and not export.can_flush else 0
        if transfer.op == Op.FLUSH and export.can_flush:
            connection.send("flush", (), 0, partial(self._on_reply, transfer, 0))
        elif transfer.op == Op.ZERO and export.can_zero:
            self._send_zero(connection, transfer, flags)
        elif transfer.op in (Op.FLUSH, Op.ZERO):
            self._finish(transfer, 0 if transfer.op == Op.FLUSH else errno.EOPNOTSUPP)
        else:
            command, flags = ("pread", 0) if transfer.op == Op.READ else ("pwrite", flags)
            data, offset = transfer.view()[progress.done_bytes :], transfer.offset + progress.done_bytes
            connection.move(command, data, offset, flags, partial(self._on_reply, transfer))
        if connection is self._connection and (connection.has_results or connection.wants(WRITING)):
            self._needs_attention.set()

    def _send_zero(self, connection: Connection, transfer: Transfer, flags: int) -> None:
        """Whole grains go as fast zeros, whose answers tell whether zeroing is cheap. Their edges do not."""
        export, progress = self.export, self._active[transfer]
        offset, left = transfer.offset + progress.done_bytes, transfer.length - progress.done_bytes
        length, head, on_reply = min(left, LONGEST_ZERO), -offset % FAST_ZERO_GRAIN, self._on_reply
        may_be_fast = export.can_fast_zero and export.can_trim and not progress.refused_fast_zero
        if may_be_fast and length >= head + FAST_ZERO_GRAIN:
            length = head or length - length % FAST_ZERO_GRAIN
            if not head:
                flags, on_reply = flags | libnbd.FLAG_FAST_ZERO, self._on_fast_zero
        connection.send("zero", (length, offset), flags, partial(on_reply, transfer, length))

    def _on_reply(self, transfer: Transfer, length: int, error: int) -> None:
        if error == errno.ESHUTDOWN or (error and self._connection and self._connection.is_broken):
            return self._session.cancel()
        progress = self._active[transfer]
        progress.done_bytes += length
        if not error and progress.done_bytes < transfer.length:
            return self._send(transfer)
        if not error and transfer.op == Op.FLUSH:
            self._flushed_writes = max(self._flushed_writes, progress.covers)
        elif not error and transfer.op != Op.READ and self.export.can_flush:
            self._writes += 1
        return self._finish(transfer, error)

    def _on_fast_zero(self, transfer: Transfer, length: int, error: int) -> None:
        if error == errno.EOPNOTSUPP:
            self.zeroes_cheaply, self._active[transfer].refused_fast_zero = False, True
            return self._send(transfer)
        self.zeroes_cheaply |= not error
        return self._on_reply(transfer, length, error)

    def _finish(self, transfer: Transfer, error: int) -> None:
        del self._active[transfer]
        transfer.finish(error)

    def _fail(self, transfers: list[Transfer]) -> None:
        for transfer in transfers:
            if transfer in self._active:  # the end of one may have led to that of another
                self._finish(transfer, errno.EIO)

    # The connection

    def _adopt(self, connection: Connection) -> None:
        self._lock.remember(connection.socket)
        self._connection, self.export = connection, connection.export
        self.zeroes_cheaply = self.export.can_zero and self.export.can_trim
        self._session, self._patient, self._refusal = trio.CancelScope(), True, None
        self._reconnected.set()
        self._reconnected = trio.Event()
        for transfer in list(self._active):
            self._send(transfer)

    async def _serve(self) -> None:
        assert self._connection is not None
        with self._session:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._receive, self._connection)
                await self._transmit(self._connection)

    async def _receive(self, connection: Connection) -> None:
        while True:
            await trio.lowlevel.wait_readable(connection.socket)
            for _ in range(REPLIES_PER_TURN):
                # libnbd, told of data that is not there, sends nothing more until some arrives.
                if not connection.is_readable():
                    break
                self._drive(connection, READING)

    async def _transmit(self, connection: Connection) -> None:
        while True:
            await self._needs_attention.wait()
            if not connection.has_results:
                await trio.lowlevel.wait_writable(connection.socket)
            self._needs_attention = trio.Event()
            self._drive(connection, WRITING)

    def _drive(self, connection: Connection, direction: int) -> None:
        connection.notify(direction)
        connection.deliver()
        if connection.is_broken:
            self._session.cancel()
        elif connection.wants(WRITING):
            self._needs_attention.set()

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
        is_loss = self._writes > self._flushed_writes
        self._flushed_writes = self._writes
        self.losses += is_loss
        # Transfers start over, since the server may have lost their first pieces. A flush must not vouch for
        # lost writes, and a request that kills the server is not sent a third time.
        for progress in self._active.values():
            progress.done_bytes = 0
            progress.breaks += 1
        self._fail([t for t, its in self._active.items() if its.breaks > 1 or (is_loss and t.op == Op.FLUSH)])

    async def _reconnect(self) -> None:
        log.warning("%s: connection lost", self.location)
        self._disconnect()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._lose_patience)
            connection = await self._connect_with_back_off()
            nursery.cancel_scope.cancel()
        log.info("%s: connected again", self.location)
        self._adopt(connection)

    async def _lose_patience(self) -> None:
        while True:
            self._fail_overdue()
            now = trio.current_time()
            oldest = min((each.began for each in self._active.values()), default=now)
            await trio.sleep_until(min(oldest + (self._patience_seconds or 1), now + 1))

    def _fail_overdue(self) -> None:
        """Once a transfer has waited in vain, later ones fail at once until there is a connection."""
        if self._connection is None:
            horizon = trio.current_time() - self._patience_seconds
            if overdue := [transfer for transfer, its in self._active.items() if its.began <= horizon]:
                self._patient = False
                self._fail(overdue)

    async def _connect_with_back_off(self) -> Connection:
        pause = FIRST_RETRY_SECONDS
        while True:
            await trio.sleep(min(pause, AWAITED_RETRY_SECONDS) if self._active else pause)
            try:
                await self._lock.outwait_last_connection()
                return await self._connect_to_same_disk()
            except OSError as error:
                if error.strerror != self._refusal:
                    log.warning("%s: cannot reconnect: %s", self.location, error.strerror)
                pause, self._refusal = min(2 * pause, LONGEST_RETRY_SECONDS), error.strerror

    async def _connect_to_same_disk(self) -> Connection:
        connection = await in_thread(partial(Connection, self.uri, HANDSHAKE_SECONDS))
        try:
            self._check(connection.export)
            if self.sign_of_change is not None:
                await insist_on_same_disk(connection, self.sign_of_change, HANDSHAKE_SECONDS)
        except BaseException:
            connection.close()
            raise
        return connection

    def _check(self, export: libnbd.Export) -> None:
        if export.size_bytes < self.size_bytes:
            reason = f"the export has shrunk from {self.size_bytes} to {export.size_bytes} bytes"
        elif export.block_bytes > self.alignment:
            reason = f"its block size has grown from {self.alignment} to {export.block_bytes} bytes"
        elif export.read_only and not self.read_only:
            reason = "the export has become read-only"
        else:
            return
        raise OSError(errno.EINVAL, reason)

    def _shut_down(self) -> None:
        self._patient, self.lock_fd = False, -1
        self._disconnect()
        self._fail(list(self._active))
        self._lock.forget()
        self._lock.descriptors.close()
        self._ended.set()
