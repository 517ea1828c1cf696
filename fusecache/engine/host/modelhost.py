"""A host of model devices, for simulations and crash tests."""

import errno
from collections.abc import Mapping

import trio

from fusecache.devices.core import Device
from fusecache.devices.identity import Identity
from fusecache.engine.host.claims import Claim
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.errors import FusecacheError


class ModelHost:
    """Starting a pool again on the same host is a takeover, unless `reboot` came between.

    A device is known by its `identity`, and that is only an address if it begins with "path:". `under` has
    the disk under a device's filesystem, for telling clones apart.
    """

    def __init__(self, devices: Mapping[str, Device]) -> None:
        self.devices = dict(devices)
        self.claims: dict[str, Claim] = {}
        self.under: dict[Device, str] = {}
        self._open: list[Device] = []
        self.reboot()

    def reboot(self) -> None:
        self.handover = memoryview(bytearray(HANDOVER_BYTES))

    async def open(self, location: str, *, read_only: bool = False) -> Device:
        await trio.lowlevel.checkpoint()
        device = self.devices.get(location)
        if device is None:
            raise FusecacheError(f"cannot open {location}: there is no such device", errno.ENOENT)
        if device in self._open:
            raise FusecacheError(f"{location} is in use by this pool", errno.EBUSY)
        device.location = location
        await device.measure()
        self._open.append(device)
        return device

    async def close(self, device: Device) -> None:
        self._open.remove(device)

    async def identify(self, device: Device) -> Identity:
        under = (self.under[device],) if device in self.under else ()
        return Identity(device.identity, device.identity.startswith("path:"), under=under)

    async def look_at(self, location: str) -> Identity | None:
        return await self.identify(self.devices[location]) if location in self.devices else None

    async def block_devices(self, loop_file: str) -> list[str]:
        return list(self.devices)

    async def seal(self, device: Device) -> str:
        return str(await device.modified_ns() or "")

    def time_ns(self, ago_ns: int) -> int:
        return int(trio.current_time() * 1e9)

    async def read_claim(self, name: str) -> Claim | None:
        return self.claims.get(name)

    async def write_claim(self, name: str, claim: Claim) -> None:
        await trio.lowlevel.checkpoint()
        self.claims[name] = claim
