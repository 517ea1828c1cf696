"""All that the engine takes from outside, but for time: devices, claims, and memory that outlives it."""

import os
import time
from typing import Protocol

import trio

from fusecache.devices.blocking import in_thread
from fusecache.devices.core import Device
from fusecache.devices.files import FileDevice
from fusecache.devices.identity import Identity, block_devices, identity_at, identity_of, seal_of
from fusecache.devices.opening import open_device
from fusecache.devices.uri import is_uri
from fusecache.engine.host.claims import Claim, ClaimFiles
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.statedir import state_directory


class Host(Protocol):
    @property
    def handover(self) -> memoryview:
        """HANDOVER_BYTES of zeros, or as a dead server of the same mount left them."""

    async def open(self, location: str, *, read_only: bool = False) -> Device:
        """Raises FusecacheError: ENOENT if there is no such device, EBUSY if anybody has it open."""

    async def close(self, device: Device) -> None: ...

    async def identify(self, device: Device) -> Identity: ...

    async def look_at(self, location: str) -> Identity | None:
        """What is there, if that can be told without opening it as a device."""

    async def block_devices(self, loop_file: str) -> list[str]:
        """The loop devices over this file, or without one the other block devices."""

    async def seal(self, device: Device) -> str:
        """A text that stays the same only while nobody writes to the device, or "" if there is none."""

    def time_ns(self, ago_ns: int) -> int:
        """What the calendar's clock showed so long ago."""

    async def read_claim(self, name: str) -> Claim | None: ...

    async def write_claim(self, name: str, claim: Claim) -> None:
        """Durably, or raises OSError."""


class LocalHost:
    def __init__(
        self,
        nursery: trio.Nursery,
        user: str = "",
        handover: memoryview | None = None,
        read_only: bool = False,
    ) -> None:
        self.nursery, self.user, self.read_only = nursery, user, read_only
        self.handover = memoryview(bytearray(HANDOVER_BYTES)) if handover is None else handover
        self._claims = ClaimFiles(state_directory() / "claims")

    async def open(self, location: str, *, read_only: bool = False) -> Device:
        return await open_device(
            location, self.nursery, read_only=read_only or self.read_only, user=self.user
        )

    async def close(self, device: Device) -> None:
        await device.aclose()

    async def identify(self, device: Device) -> Identity:
        if not isinstance(device, FileDevice):
            return Identity(device.identity, is_address=True)
        return await in_thread(lambda: identity_of(device.lock_fd, device.location))

    async def look_at(self, location: str) -> Identity | None:
        return None if is_uri(location) else await in_thread(lambda: identity_at(location))

    async def block_devices(self, loop_file: str) -> list[str]:
        return await in_thread(lambda: block_devices(loop_file))

    async def seal(self, device: Device) -> str:
        if not isinstance(device, FileDevice):
            return ""
        return await in_thread(lambda: seal_of(os.fstat(device.lock_fd)))

    def time_ns(self, ago_ns: int) -> int:
        return time.time_ns() - ago_ns

    async def read_claim(self, name: str) -> Claim | None:
        return await trio.to_thread.run_sync(self._claims.read, name)

    async def write_claim(self, name: str, claim: Claim) -> None:
        await trio.to_thread.run_sync(self._claims.write, name, claim)

    async def release_claims(self, pool: int, generation: int) -> None:
        await trio.to_thread.run_sync(self._claims.release, pool, generation)
