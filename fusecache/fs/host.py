"""The host of a mounted pool: it shares each device's lock with the supervisor."""

import mmap
import os
from functools import partial

import trio

from fusecache.devices.blocking import in_thread
from fusecache.devices.core import Device
from fusecache.devices.identity import Identity, identity_of
from fusecache.devices.opening import open_device
from fusecache.devices.uri import is_uri
from fusecache.engine.host.claims import Claim
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.engine.host.host import LocalHost
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.fs.channel import Channel
from fusecache.fs.mounttable import Dependents
from fusecache.fs.session import Session
from fusecache.text import printable

RELEASE_SECONDS = 2.0


class SupervisedHost(LocalHost):
    def __init__(self, nursery: trio.Nursery, session: Session, channel: Channel) -> None:
        self._mountpoint, self._channel = session.options.mountpoint, channel
        os.ftruncate(session.handover_fd, HANDOVER_BYTES)
        handover = memoryview(mmap.mmap(session.handover_fd, HANDOVER_BYTES))
        super().__init__(nursery, f"the mount at {printable(self._mountpoint)}", handover)
        self._inherited = dict(session.locks)
        self._tokens: dict[Device, str] = {}
        self._releases: dict[str, trio.Event] = {}
        self._pool: Pool | None = None
        self._caches = session.caches

    async def open(self, location: str, *, read_only: bool = False) -> Device:
        for token, lock in self._inherited.items():
            if location in (lock.location, lock.shown):
                return await self._reopen(token, read_only)
        await in_thread(lambda: Dependents(self._mountpoint).refuse(location))
        device = await open_device(location, self.nursery, read_only=read_only, user=self.user)
        token = self._tokens[device] = os.urandom(8).hex()
        self._channel.send("hold", token, location, device.location, fd=device.lock_fd)
        return device

    async def look_at(self, location: str) -> Identity | None:
        """A device that the last server had is the one that `open` gives, whatever lies at its path now."""
        if is_uri(location):
            return None
        for lock in self._inherited.values():
            if location in (lock.location, lock.shown):
                return await in_thread(partial(identity_of, lock.fd, lock.shown))
        try:
            await in_thread(lambda: Dependents(self._mountpoint).refuse(location))
        except FusecacheError:
            return None
        return await super().look_at(location)

    async def close(self, device: Device) -> None:
        await device.aclose()
        # At the pool's end, which may be a crash, the locks stay for a successor.
        if (token := self._tokens.pop(device, None)) and not (self._pool and self._pool.abandoned):
            self.report_caches()
            await self._release(token)

    async def write_claim(self, name: str, claim: Claim) -> None:
        self.report_caches()  # a claim comes before any dirty data in a cache that has just been added
        await super().write_claim(name, claim)

    def report_caches(self) -> None:
        """Tells the supervisor where a successor finds the pool. One member leads it to the others."""
        if self._pool is not None:
            present = [cache for cache in self._pool.caches if cache.present]
            caches = [cache.location for cache in [each for each in present if not each.leaving] or present]
            if caches != self._caches:
                self._caches = caches
                self._channel.send("caches", caches)

    async def follow(self, pool: Pool) -> None:
        """Frees the devices that the last server had opened, but that are not among this pool's."""
        self._pool = pool
        self.report_caches()
        locations = [image.location for image in pool.images.values()]
        for token, lock in list(self._inherited.items()):
            if lock.location not in locations and lock.shown not in locations:
                os.close(self._inherited.pop(token).fd)
                await self._release(token)

    def on_released(self, token: str) -> None:
        self._releases.pop(token).set()

    async def _reopen(self, token: str, read_only: bool) -> Device:
        lock = self._inherited.pop(token)
        try:
            device = await open_device(
                lock.location, self.nursery, read_only=read_only, user=self.user, lock_fd=lock.fd
            )
        except BaseException:
            await self._release(token)  # a device that comes back later may be a new file or node
            raise
        finally:
            os.close(lock.fd)
        self._tokens[device] = token
        return device

    async def _release(self, token: str) -> None:
        """Returns once others can have the device."""
        released = self._releases[token] = trio.Event()
        self._channel.send("release", token)
        with trio.move_on_after(RELEASE_SECONDS):
            await released.wait()
