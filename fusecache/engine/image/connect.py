"""Whether a backing device may be used with what the cache holds for it, and then taking it into use.

`examine` only reads, so that a refusal changes nothing. `accept` acts on what it found.
"""

import contextlib
import errno
import logging
import os
from dataclasses import dataclass, field

import trio
from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.devices.guard import Guard
from fusecache.devices.uri import NbdUri, is_uri
from fusecache.engine.caches.caches import Caches
from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.host.host import Claim
from fusecache.engine.identity.content import sign_of_change
from fusecache.engine.image.attachment import grow
from fusecache.engine.image.image import Image
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKING_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY
from fusecache.text import shell_word
from fusecache.units import format_size

logger = logging.getLogger("fusecache")


class RefusedError(FusecacheError):
    """The device is there, and using it would cost data."""


@dataclass(frozen=True)
class Overrides:
    """What the user has allowed."""

    trust: bool = False
    discard_dirty: bool = False


@dataclass
class Verdict:
    claim: Claim = field(default_factory=lambda: Claim(0))
    change: str | None = None  # why the clean blocks cannot be trusted
    samples: dict[int, int] = field(default_factory=dict)  # those that hold in spite of that change
    superseded: bool = False  # the device is known to have all that the cache holds, or newer
    dirty_ends_at: int | None = None  # dirty data from this byte on is to be given up


def describe(name: str, location: str, device: Device) -> BackingRecord:
    if not 0 < device.size_bytes <= MAX_BACKING_BYTES:
        cause = "larger than the limit of 4 PiB" if device.size_bytes else "empty; give it a size first"
        raise FusecacheError(f"{device.location} is {cause}")
    full = NbdUri(location).full if is_uri(location) else device.location
    sector_bytes = min(max(device.sector_bytes, 512), 65536)
    return BackingRecord(
        name, os.fsencode(full), os.fsencode(device.identity), device.size_bytes, sector_bytes
    )


async def examine_new(devices: OpenDevices, caches: Caches, device: Device, overrides: Overrides) -> Verdict:
    claim = await devices.host.read_claim(device.identity)
    _refuse_others_dirty_data(caches, claim, device.location, overrides)
    return Verdict(claim or Claim(0))


def _is_left_behind(caches: Caches, claim: Claim) -> bool:
    """Whether another pool has used the device since, or this one has gone on without these caches."""
    return claim.pool != caches.token or (
        caches.store is not None and claim.losses > caches.store.superblock.losses
    )


def _refuse_others_dirty_data(
    caches: Caches, claim: Claim | None, location: str, overrides: Overrides
) -> None:
    if not claim or not claim.dirty or overrides.discard_dirty or not _is_left_behind(caches, claim):
        return
    named = " ".join(map(shell_word, claim.caches))
    if claim.pool == caches.token:
        raise RefusedError(
            f"{location} is out of date: the pool went on after the cache devices that are here had failed, "
            f"and its others may hold dirty data for it. Mount it with all of {named}; if they are gone, "
            "accept the loss by adding --discard-dirty-data",
            errno.ESTALE,
        )
    raise RefusedError(
        f"{location} is out of date: the cache {named} may hold dirty data for it. Mount it with that "
        f"cache, or run `fusecache recover {named}`; if the cache is gone, accept the loss by "
        "mounting with --without cache0 --discard-dirty-data",
        errno.EBUSY,
    )


async def examine(
    devices: OpenDevices,
    image: Image,
    device: Device | None,
    overrides: Overrides,
    timeout_seconds: int | None = None,
) -> Verdict:
    """Without a device only the host's claim is weighed. Raises OSError if the device cannot be read."""
    caches, record = image.caches, image.record
    claim = await devices.host.read_claim(device.identity if device else image.entry.identity)
    _refuse_others_dirty_data(caches, claim, device.location if device else image.location, overrides)
    verdict = Verdict(claim or Claim(0))
    if image.store is None:
        return verdict
    left_behind = claim is not None and _is_left_behind(caches, claim)
    trust = "all" if left_behind else verdict.claim.trust
    if trust != "all":
        record = replace(record, samples=verdict.claim.samples, modified_ns=None)
    if device is not None:
        verdict.change = await _sign_of_change(
            devices, device, record, timeout_seconds or image.settings.io_timeout
        )
    if left_behind:
        verdict.change = "it has been used without this cache"
    verdict.superseded = trust == "nothing"
    if verdict.change and image.dirty_bytes and not verdict.superseded:
        verdict.dirty_ends_at = await _weigh_dirty_data(image, device, verdict.change, overrides)
    if trust != "all" and not verdict.change:
        verdict.change, verdict.samples = "it was written while the cache had failed", record.samples
    return verdict


async def _sign_of_change(
    devices: OpenDevices, device: Device, record: BackingRecord, timeout_seconds: int
) -> str | None:
    with devices.guarding(Guard(device), timeout_seconds) as guard, trio.move_on_after(timeout_seconds):
        modified_ns = None if record.modified_ns is None else await device.modified_ns()
        return await sign_of_change(guard, record, modified_ns)
    raise OSError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT))


async def _weigh_dirty_data(
    image: Image, device: Device | None, change: str, overrides: Overrides
) -> int | None:
    size, store = device.size_bytes if device else image.size_bytes, image.store
    start = f"{device.location if device else image.location} is not as the cache left it: {change}"
    dirty = f"{format_size(image.dirty_bytes)} of dirty data for {image.name}"
    if store and size < image.size_bytes:
        whole = size - size % BLOCK_BYTES
        beyond = len(await image.cached.blocks_with(WORD_DIRTY, whole // BLOCK_BYTES))
        if overrides.discard_dirty or (overrides.trust and not beyond):
            return whole
        if beyond:
            raise RefusedError(
                f"{start}, and some of the {dirty} lies beyond its end. Nothing was written; give it its old "
                f"size back and add --trust-backing {shell_word(image.name)}, or give that part up with "
                "--discard-dirty-data",
                errno.ENOSPC,
            )
    if overrides.trust:
        return None
    if overrides.discard_dirty:
        return 0
    raise RefusedError(
        f"{start}, and the cache holds {dirty}. Nothing was written; name the right device with --backing, "
        f"vouch for this one with --trust-backing {shell_word(image.name)}, or give the data up with "
        "--discard-dirty-data",
        errno.ESTALE,
    )


async def distrust_if_left_behind(image: Image, verdict: Verdict) -> None:
    """Must precede a start's first write, which may bring the cache's count of losses up to the claim's."""
    if verdict.claim.pool == image.caches.token and _is_left_behind(image.caches, verdict.claim):
        image.claim.current = verdict.claim
        await image.claim.renew(trust="nothing" if verdict.dirty_ends_at == 0 else "dirty", samples={})


async def accept(image: Image, device: Device | None, location: str, verdict: Verdict) -> Ranges:
    """Drops what cannot be trusted, durably, before the claim forgets why. Returns what was given up."""
    given_up, volume, store = Ranges(), image.volume, image.store
    image.claim.current = verdict.claim
    if verdict.change and store:
        if image.cached.count("blocks"):
            logger.warning("%s: dropping its clean cached data, as %s", image.name, verdict.change)
        volume.cancel_fills(0, WORD_BLOCK)
        if verdict.superseded:
            await image.cached.drop()
        elif verdict.dirty_ends_at is not None:
            given_up = await image.salvage.give_up(Ranges([(verdict.dirty_ends_at, image.size_bytes)]))
        await image.cached.drop_clean(0, image.size_bytes)
        image.entry.amend(samples=verdict.samples, modified_ns=None)
    if device is not None:
        found = describe(image.name, location, device)
        if found.size_bytes < image.size_bytes:
            await _shrink(image, found.size_bytes)
        image.entry.amend(
            location=found.location,
            identity=found.identity,
            sector_bytes=found.sector_bytes,
            modified_ns=None,
        )
    await image.caches.save_if_possible()
    if not (image.caches.store and image.caches.store.failed):
        await image.claim.renew(trust="all", samples={})
    elif image.store is None:
        await image.claim.renew(trust="nothing", samples={})
    if device is not None:
        image.backing.bar_fills()  # whoever used it last may have left unflushed writes
        device.sign_of_change = lambda returned: sign_of_change(returned, image.record, None)
        image.backing.device.connect(device)
        image.backing.absence, image.refused = None, False
        image.configure()
    return given_up


async def _shrink(image: Image, size_bytes: int) -> None:
    first = size_bytes // BLOCK_BYTES
    async with holding(image.volume.writers):
        await image.cached.drop(first)
        pins = tuple((low, min(high, first)) for low, high in image.record.pins if low < first)
        image.entry.amend(size_bytes=size_bytes, pins=pins)
        image.volume.size_bytes = size_bytes
    image.on_resize(image)


async def settle_in(image: Image) -> None:
    """What follows the admission of a device, and may take that device's time."""
    image.backing.first_attempt.set()
    await image.samples.flush_and_renew()
    with contextlib.suppress(FusecacheError):
        await grow(image)
    await image.caches.save_if_possible()


async def connect(devices: OpenDevices, image: Image, location: str, overrides: Overrides) -> None:
    """Opens, examines and admits a device for an image of a running pool. Raises FusecacheError."""
    old = image.backing.device.inner
    async with image.connecting:
        device = await devices.open(location, image.settings.io_timeout)
        try:
            if not image.entry.is_registered or image.backing.device.inner is not old:
                raise FusecacheError(f"{image.name} has changed meanwhile; try again", errno.EAGAIN)
            await accept(image, device, location, await examine(devices, image, device, overrides))
        except OSError as error:
            raise FusecacheError(f"cannot read {device.location}: {error.strerror}", errno.EIO) from error
        finally:
            if (unused := old if image.backing.device.inner is device else device) is not None:
                await devices.close(unused)
    await settle_in(image)


async def reconnect(devices: OpenDevices, image: Image, overrides: Overrides | None = None) -> None:
    """One more attempt at a device that is missing or keeps failing."""
    backing = image.backing
    known = backing.first_attempt.is_set()
    try:
        await connect(devices, image, image.record.path, overrides or Overrides())
    except FusecacheError as error:
        if backing.device.inner is None:
            note_absence(devices, image, error)
    else:
        if known:
            logger.info("%s: %s is back", image.name, image.location)
    await trio.lowlevel.checkpoint()


def note_absence(devices: OpenDevices, image: Image, error: Exception) -> None:
    # A stop cuts short the attempts under way, which says nothing of their devices.
    if image.backing.absence != str(error) and not devices.are_closing:
        logger.warning("%s: serving only what is cached: %s", image.name, error)
    image.backing.absence, image.refused = str(error), isinstance(error, RefusedError)
    image.backing.first_attempt.set()
