"""Asks whether a new connection leads to the same disk, before anything is written to it."""

import errno
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from fusecache.devices.core import Device, Op
from fusecache.devices.libnbd import READING, WRITING, Connection
from fusecache.devices.queued import QueuedDevice, Transfer

PAUSE_SECONDS = 0.01


class _Reader(QueuedDevice):
    """For a few small reads. Once the connection has broken or the time is up, they all fail."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.size_bytes, self.alignment = connection.export.size_bytes, connection.export.block_bytes
        self.read_only, self.gave_up = True, False

    def start(self, transfer: Transfer) -> None:
        if self.gave_up or transfer.op != Op.READ:
            return transfer.finish(errno.EIO)
        return self._read_on(transfer, 0)

    def _read_on(self, transfer: Transfer, done_bytes: int, length: int = 0, error: int = 0) -> None:
        done_bytes += length
        if error or self.gave_up or done_bytes == transfer.length:
            return self._finish(transfer, error)
        data, offset = transfer.view()[done_bytes:], transfer.offset + done_bytes
        return self._connection.move("pread", data, offset, 0, partial(self._read_on, transfer, done_bytes))

    def _finish(self, transfer: Transfer, error: int) -> None:
        if transfer in self.transfers:
            transfer.finish(error)

    async def serve(self, seconds: float) -> None:
        connection = self._connection
        try:
            with trio.move_on_after(seconds):
                while not connection.is_broken:
                    with trio.move_on_after(PAUSE_SECONDS):
                        await trio.lowlevel.wait_readable(connection.socket)
                    connection.notify(READING if connection.is_readable() else WRITING)
                    connection.deliver()
        finally:
            self.gave_up = True
            for transfer in list(self.transfers):
                self._finish(transfer, errno.EIO)


async def insist_on_same_disk(
    connection: Connection, sign_of_change: Callable[[Device], Awaitable[str | None]], seconds: float
) -> None:
    """Raises OSError with the reason if it is another disk, or if there is no telling."""
    reader = _Reader(connection)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(reader.serve, seconds)
        try:
            change = await sign_of_change(reader)
            reason = change and f"it is not the same disk: {change}"
        except OSError as error:
            reason = f"it cannot be read: {error.strerror}"
        if reader.gave_up:
            reason = "it does not answer reads"
        nursery.cancel_scope.cancel()
    if reason:
        raise OSError(errno.ESTALE, reason)
