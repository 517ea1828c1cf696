"""All that the engine takes from outside, but for time: devices, claims, and memory that outlives it."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Literal, Protocol

import msgspec
import trio

from fusecache.devices.core import Device
from fusecache.devices.opening import open_device
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.statedir import state_directory


class Claim(msgspec.Struct, frozen=True):
    """Which pool last used a backing device. The device itself carries no mark of ours."""

    pool: int  # its token; 0 for a mount without a cache
    caches: tuple[str, ...] = ()
    losses: int = 0  # as in the superblock: a cache device that knows of fewer has been left behind
    dirty: bool = False  # the pool may hold data that the device lacks
    # What the cache is still good for. It falls when the device is written while the cache cannot be.
    trust: Literal["all", "dirty", "nothing"] = "all"
    samples: dict[int, int] = msgspec.field(
        default_factory=dict
    )  # while it is "dirty", these stand in for those in the log


class Host(Protocol):
    @property
    def handover(self) -> memoryview:
        """HANDOVER_BYTES of zeros, or as a dead server of the same mount left them."""

    async def open(self, location: str) -> Device:
        """Raises FusecacheError: ENOENT if there is no such device, EBUSY if anybody has it open."""

    async def close(self, device: Device) -> None: ...

    async def read_claim(self, identity: str) -> Claim | None: ...

    async def write_claim(self, identity: str, claim: Claim) -> None:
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
        self._claims = state_directory() / "claims"

    async def open(self, location: str) -> Device:
        return await open_device(location, self.nursery, read_only=self.read_only, user=self.user)

    async def close(self, device: Device) -> None:
        await device.aclose()

    def _path(self, identity: str) -> Path:
        return self._claims / f"{hashlib.sha256(os.fsencode(identity)).hexdigest()[:32]}.json"

    async def read_claim(self, identity: str) -> Claim | None:
        return await trio.to_thread.run_sync(_read, self._path(identity))

    async def write_claim(self, identity: str, claim: Claim) -> None:
        await trio.to_thread.run_sync(_write, self._path(identity), claim)

    async def release_claims(self, pool: int) -> None:
        """Forgets a pool whose cache devices have all been formatted anew."""
        await trio.to_thread.run_sync(_release, self._claims, pool)


def _read(path: Path) -> Claim | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=Claim)
    except (OSError, msgspec.MsgspecError):
        return None


def _write(path: Path, claim: Claim) -> None:
    made = [directory for directory in path.parents if not directory.exists()]
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    draft.write_bytes(msgspec.json.encode(claim) + b"\n")
    _sync(draft)
    draft.replace(path)
    for directory in (path.parent, *(each.parent for each in made)):
        _sync(directory)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _release(directory: Path, pool: int) -> None:
    for path in directory.glob("*.json"):
        if (claim := _read(path)) and claim.pool == pool:
            with contextlib.suppress(OSError):
                _write(path, Claim(0))
