"""A host of model devices, for simulations and crash tests."""

import errno
from collections.abc import Mapping

import trio

from fusecache.devices.core import Device
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.engine.host.host import Claim
from fusecache.errors import FusecacheError


class ModelHost:
    """Starting a pool again on the same host is a takeover, unless `reboot` came between."""

    def __init__(self, devices: Mapping[str, Device]) -> None:
        self.devices = dict(devices)
        self.claims: dict[str, Claim] = {}
        self._open: list[Device] = []
        self.reboot()

    def reboot(self) -> None:
        self.handover = memoryview(bytearray(HANDOVER_BYTES))

    async def open(self, location: str) -> Device:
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

    async def read_claim(self, identity: str) -> Claim | None:
        return self.claims.get(identity)

    async def write_claim(self, identity: str, claim: Claim) -> None:
        await trio.lowlevel.checkpoint()
        self.claims[identity] = claim
