"""Gathers the facts that identity/cases.py judges. It only reads, so that a refusal changes nothing."""

import contextlib
import errno
import logging
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

import msgspec
import trio

from fusecache.devices.core import Device
from fusecache.devices.guard import Guard
from fusecache.devices.identity import Identity
from fusecache.devices.uri import shown
from fusecache.engine.caches.caches import Caches
from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.identity import content
from fusecache.engine.identity.cases import Facts
from fusecache.engine.identity.containers import HEAD_BYTES, container_format
from fusecache.engine.identity.history import History, read_history
from fusecache.engine.identity.matching import (
    Match,
    compare,
    describe,
    is_remembered_location,
    locate,
    remembered,
)
from fusecache.engine.image.image import Image
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_DIRTY

logger = logging.getLogger("fusecache")

FIRST_LOOK_SECONDS = 15  # a sleeping disk has spun up by then


@dataclass
class Examined:
    """`found` describes `device`. Both are None where there was nothing to open."""

    facts: Facts
    device: Device | None = None
    found: BackingRecord | None = None
    samples: dict[int, int] = field(default_factory=dict)  # of `device`, in the blocks that were compared
    modified_ns: int | None = None  # of `device`, if it was asked and could tell


async def _history(
    devices: OpenDevices,
    caches: Caches,
    old: BackingRecord | None,
    new: Identity,
    peers: Iterable[BackingRecord],
) -> History:
    others = [peer for peer in peers if not (old and peer.name == old.name)]
    has_clone = any(remembered(peer).name == new.name for peer in others)
    superblock = caches.store.superblock if caches.store else None
    return await read_history(
        devices.host,
        superblock,
        remembered(old) if old else None,
        new,
        has_clone,
        [peer.name for peer in others],
    )


async def examine_new(
    devices: OpenDevices,
    caches: Caches,
    device: Device,
    found: BackingRecord,
    others: Iterable[BackingRecord] = (),
) -> Examined:
    """`others` are the devices that come to the pool along with this one."""
    history = await _history(
        devices, caches, None, remembered(found), [*caches.catalogue.backings.values(), *others]
    )
    container, modified_ns = await _first_look(device)
    if container and (history.claims or caches.store is None):
        # It may be a raw disk of ours into which a guest has written that, and a guest must not stop a mount.
        logger.warning("%s begins like a %s file, and is served as a raw disk", device.location, container)
        container = None
    facts = Facts(found.name, device.location, history, container=container)
    return Examined(facts, device, found, modified_ns=modified_ns)


async def _first_look(device: Device) -> tuple[str | None, int | None]:
    """A new device's container format and its modification time, as far as it tells them soon."""
    container = modified_ns = None
    with trio.move_on_after(FIRST_LOOK_SECONDS), contextlib.suppress(OSError):
        if device.holds_data:
            async with _cancellable(device) as guard:
                head = await guard.read(0, min(HEAD_BYTES, device.size_bytes))
            container = container_format(bytes(head.view()))
        modified_ns = await device.modified_ns()
    return container, modified_ns


async def examine_absent(devices: OpenDevices, image: Image, match: Match = Match.UNKNOWN) -> Examined:
    """Only the host's claims can speak."""
    record = image.record
    history = await _history(
        devices, image.caches, record, remembered(record), image.caches.catalogue.backings.values()
    )
    return Examined(_facts(image, image.location, history, match))


def _facts(image: Image, location: str, history: History, match: Match) -> Facts:
    dirty_bytes = 0 if history.own.trust == "nothing" else image.dirty_bytes
    is_unsealed = image.record.seal is not None
    return Facts(
        image.name,
        location,
        history,
        match,
        is_in_use=image.is_in_use,
        is_unsealed=is_unsealed,
        dirty_bytes=dirty_bytes,
    )


async def examine(
    devices: OpenDevices, image: Image, named: str | None = None, *, even_a_stranger: bool = False
) -> Examined:
    """Finds and opens an image's device, at the location that the user has `named` if there is one.

    A stranger is not even opened, unless it may be taken. Raises FusecacheError, and can be cancelled.
    """
    record, timeout_seconds = image.record, image.settings.io_timeout
    asked = location = named or record.path
    is_newly_named = named is not None and not is_remembered_location(record, named)
    with trio.move_on_after(timeout_seconds):
        if not is_newly_named:
            hints = [each.path for each in image.caches.catalogue.backings.values()]
            location, match = await locate(devices.host, record, asked, hints)
            if match == Match.OTHER and not even_a_stranger:
                absent = await examine_absent(devices, image, match)
                return Examined(replace(absent.facts, location=shown(asked)))
        device = await devices.open_backing(location, image.backing.is_protected, timeout_seconds)
        try:
            examined = await _examine_open(devices, image, device, location, is_newly_named)
        except BaseException as error:
            await devices.close(device)
            if isinstance(error, OSError):
                raise FusecacheError(
                    f"cannot read {device.location}: {error.strerror}; check the device", errno.EIO
                ) from error
            raise
        if examined.found:
            kept = record.named if named is None and record.named else os.fsencode(asked)
            is_elsewhere = location != asked or (named is None and record.named)
            examined.found = msgspec.structs.replace(examined.found, named=kept if is_elsewhere else b"")
        return examined
    raise FusecacheError(f"{shown(location)} does not answer; check the device", errno.ETIMEDOUT)


async def _examine_open(
    devices: OpenDevices, image: Image, device: Device, location: str, is_newly_named: bool
) -> Examined:
    host, peers = devices.host, list(image.caches.catalogue.backings.values())
    identity = await host.identify(device)
    found = describe(image.name, location, device, identity)
    history = await _history(devices, image.caches, image.record, identity, peers)
    record, match = image.record, compare(image.record, identity)
    if history.own.trust != "all":
        record = msgspec.structs.replace(record, samples=history.own.samples, modified_ns=None)
    async with _cancellable(device) as guard:
        modified_ns = None if record.modified_ns is None else await device.modified_ns()
        samples = await content.resample(guard, record) if image.store else {}
        change = content.difference(device, record, samples, modified_ns) if image.store else None
        for peer in peers if change and match == Match.UNKNOWN else ():
            if (
                peer.name != image.name
                and remembered(peer).is_address
                and await content.is_clearly(guard, peer)
                and await content.other_content(guard, record)
            ):
                match = Match.OTHER  # two disks have traded addresses
    whole_blocks, shrinkage = device.size_bytes // BLOCK_BYTES, content.shrinkage(device, record)
    is_unsealed = record.seal is not None and not (record.seal and record.seal == await host.seal(device))
    beyond = await image.cached.blocks_with(WORD_DIRTY, whole_blocks) if shrinkage else ()
    facts = replace(
        _facts(image, device.location, history, match),
        is_newly_named=is_newly_named,
        change=change,
        shrinkage=shrinkage,
        whole_bytes=whole_blocks * BLOCK_BYTES,
        is_unsealed=is_unsealed,
        is_dirty_beyond=len(beyond) > 0,
    )
    return Examined(facts, device, found, samples, modified_ns)


@asynccontextmanager
async def _cancellable(device: Device) -> AsyncIterator[Guard]:
    """A guard whose transfers end when the caller is cancelled, which a wait for a transfer does not."""
    guard, failure = Guard(device), None

    async def abandon_if_cancelled() -> None:
        try:
            await trio.sleep_forever()
        finally:
            guard.abandon()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(abandon_if_cancelled)
        try:
            yield guard
        except OSError as error:  # which the nursery would wrap in a group
            failure = error
        nursery.cancel_scope.cancel()
    await trio.lowlevel.checkpoint_if_cancelled()
    if failure:
        raise failure
