"""Finds a pool's cache devices, and loads the store that they form. Writes nothing."""

import errno
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import trio
from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.devices.guard import Guard
from fusecache.devices.uri import is_uri
from fusecache.engine.identity.members import Found, chief, is_member, refuse_old_member
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store import twins
from fusecache.store.cache import Cache
from fusecache.store.geometry import SUPERBLOCK_OFFSETS, buckets_in
from fusecache.store.index import WORD_DIRTY, WORD_LOST
from fusecache.store.store import CACHE_TIMEOUT_SECONDS, Store
from fusecache.store.superblock import Label, Member, NewerFormatError, Superblock, read_label
from fusecache.store.tail import Tail
from fusecache.store.words import block_of, device_of
from fusecache.units import format_size

logger = logging.getLogger("fusecache")

Opener = Callable[[str], Awaitable[Device]]


@dataclass
class Assembly:
    store: Store | None = None
    missing: list[Cache] = field(default_factory=list)  # and not given up before
    strangers: list[Found] = field(default_factory=list)  # named, empty, and of another pool
    unused: list[Device] = field(default_factory=list)
    errors: list[FusecacheError] = field(default_factory=list)  # of named devices that are no member
    degraded: bool = False  # it may go on unasked without the devices that it can spare


async def find(open_device: Opener, location: str) -> Found:
    if is_uri(location):
        raise FusecacheError("a cache device must be a local file or block device, not an NBD export")
    try:
        device = await open_device(location)
    except OSError as error:
        raise FusecacheError(
            f"cannot open {location}: {error.strerror}; check the device", errno.EIO
        ) from error
    guard, failure = Guard(device), None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_keep_time, guard)
        try:
            label = await read_label(guard)
        except FusecacheError as error:  # which the nursery would wrap in a group
            failure = error
        nursery.cancel_scope.cancel()
    if failure:
        raise failure
    return Found(device, label)


async def _keep_time(guard: Guard) -> None:
    """A device that hangs must not keep the others from starting."""
    try:
        while True:
            await trio.sleep(1)
            guard.tick(CACHE_TIMEOUT_SECONDS)
    finally:
        guard.abandon()


async def assemble(
    open_device: Opener,
    locations: Sequence[str],
    without: Sequence[str],
    tail: Tail,
    given: Superblock | None = None,
    degraded: bool = False,
) -> Assembly:
    """The caller keeps track of the devices that `open_device` opens, and closes them.

    `given` stands in for the superblocks of simulated devices that hold no data.
    """
    assembly, named = Assembly(degraded=degraded), []
    unreadable: list[Device] = []

    async def look_at(location: str) -> Found:
        found = await find(open_and_note, location)
        unreadable.remove(found.device)
        return found

    async def open_and_note(location: str) -> Device:
        unreadable.append(await open_device(location))
        return unreadable[-1]

    for location in dict.fromkeys(locations):
        try:
            named.append(await look_at(location))
        except FusecacheError as error:
            if _is_final(error):
                raise
            assembly.errors.append(error)
    if given is not None:
        for each, member in zip(named, given.members, strict=True):
            each.label = Label(replace(given, this_device=member.token), True, 0, SUPERBLOCK_OFFSETS, 0)
    found = list(named)
    if any(each.label.superblock for each in named):
        superblock = await _newest_superblock(look_at, found, locations, without)
        caches = {
            each.number: _cache_for(each, superblock, found, without, assembly) for each in superblock.members
        }
        for each in found:
            if each in named and each.label.superblock:
                _place_outsider(each, each.label.superblock, superblock, without, assembly)
        _form_store(superblock, caches, without, tail, assembly)
    for each in found:
        if each not in assembly.strangers:
            assembly.unused.append(each.device)
        if each in named and not each.label.superblock:
            assembly.errors.append(each.label.refusal(each.device.location))
    assembly.unused += unreadable
    return assembly


def _is_final(error: FusecacheError) -> bool:
    """Such a device is there, so going on without it would be a mistake."""
    return error.errno == errno.EBUSY or isinstance(error, NewerFormatError)


def _form_store(
    superblock: Superblock, caches: dict[int, Cache], without: Sequence[str], tail: Tail, assembly: Assembly
) -> None:
    homes = [caches[ring.member] for ring in superblock.rings]
    found = [cache for cache in homes if cache.present]
    # The copy of the log on a device that had failed may end too soon, and nothing in it shows that.
    if found == homes or any(cache.member.state != "failed" for cache in found):
        absent = [cache for cache in caches.values() if not cache.present]
        assembly.missing = [cache for cache in absent if cache.member.state in ("live", "failed")]
        assembly.store = Store(superblock, caches, tail)
    elif all(cache.name in without for cache in homes):
        assembly.unused += [cache.device.inner for cache in caches.values() if cache.device.inner]
    else:
        flags = " ".join(dict.fromkeys(f"--without {cache.name}" for cache in homes))
        missing = " and ".join(dict.fromkeys(_named(cache) for cache in homes if not cache.present))
        stale = "".join(f", and its copy on {each.name} is out of date" for each in dict.fromkeys(found))
        raise FusecacheError(
            f"the pool's log is on {missing}, which is missing{stale}; "
            f"name it with --cache, or give up the whole cache with {flags} and name the backing devices",
            errno.ENOENT,
        )


def _named(cache: Cache) -> str:
    return f"{cache.name} ({cache.location})" if cache.location else cache.name


async def _newest_superblock(
    look_at: Callable[[str], Awaitable[Found]],
    found: list[Found],
    named: Sequence[str],
    without: Sequence[str],
) -> Superblock:
    """Members that were not named are looked for where they last were; they may know of later changes."""
    tried = {*named, *(each.device.location for each in found)}
    while True:
        superblocks = [each.label.superblock for each in found if each.label.superblock]
        token = chief(superblocks, found).token
        # A device that was given up may be generations ahead of those that went on without it.
        ours = (each for each in superblocks if each.token == token)
        newest = max(ours, key=lambda each: (each.losses, each.generation))
        absent = [
            member.path
            for member in newest.members
            if member.state != "lost" and member.name not in without and member.path not in {"", *tried}
            if not any(is_member(each, member, newest) for each in found)
        ]
        if not absent:
            return newest
        tried.add(absent[0])
        try:
            sibling = await look_at(absent[0])
        except FusecacheError as error:
            if _is_final(error):
                raise
            continue
        # Whatever else lies at that path now has no say in which pool this is.
        if not any(is_member(sibling, member, newest) for member in newest.members):
            sibling.label = Label(None, False, 0, (), -1)
        found.append(sibling)


def _cache_for(
    member: Member, pool: Superblock, found: list[Found], without: Sequence[str], assembly: Assembly
) -> Cache:
    match = next((each for each in found if is_member(each, member, pool)), None)
    if match is None or member.state == "lost":
        return Cache(member, None)
    found.remove(match)
    location, size = match.device.location, match.device.size_bytes
    if member.name in without:
        assembly.unused.append(match.device)
        return Cache(member, None)
    refuse_old_member(match, member, pool)
    if buckets_in(size, pool.bucket_bytes) < member.buckets:
        raise FusecacheError(
            f"{location} has shrunk to {format_size(size)}, and its buckets alone took "
            f"{format_size(member.buckets * pool.bucket_bytes)}; restore it, or go on with "
            f"--without {member.name}",
            errno.ENOSPC,
        )
    if match.label.superblock and match.label.superblock.token == pool.token:
        member = replace(member, adopts=None)
    return Cache(member, match.device, match.label)


def _place_outsider(
    found: Found, own: Superblock, pool: Superblock, without: Sequence[str], assembly: Assembly
) -> None:
    location = found.device.location
    was = own.member_with(own.this_device)
    if own.token != pool.token and own.pristine:
        assembly.strangers.append(found)
    elif own.token != pool.token:
        raise FusecacheError(f"{location} belongs to another pool ({own.uuid}); mount each pool by itself")
    elif own.this_device in pool.departed or (was and was.name in without):
        logger.info("%s is no longer part of this pool", location)
    elif assembly.degraded and own.losses < pool.losses:
        logger.warning("%s is out of date, and is left out; `fusecache register` takes it as empty", location)
    else:
        raise FusecacheError(
            f"{location} was given up as lost, or is a copy of another of this pool's devices, so what it "
            "holds is out of date; leave it out, or format it anew and register it",
            errno.ESTALE,
        )


def dirty_ranges_on(store: Store, cache: Cache) -> dict[str, Ranges]:
    """By image, what a cache device holds, or held, the only copy of."""
    size = store.index.bucket_blocks
    index, first = store.index, cache.buckets.start * size
    words = index.slot_words[first : cache.buckets.stop * size]
    slots = (np.flatnonzero(words & np.uint64(WORD_DIRTY | WORD_LOST)) + first).astype(np.uint32)
    working = [each for each in store.caches.values() if each.working]
    return _ranges_of(store, slots[~twins.lie_on(index, index.other_copies(slots), working)])


def _ranges_of(store: Store, slots: twins.Slots) -> dict[str, Ranges]:
    words = store.index.slot_words[slots]
    devices = device_of(words)
    records = {int(device): store.catalogue.backings[int(device)] for device in np.unique(devices)}
    return {
        record.name: Ranges.of_blocks(block_of(words[devices == device]), record.size_bytes)
        for device, record in records.items()
    }


def _at_stake_without(store: Store, cache: Cache) -> dict[str, Ranges]:
    """In a mirror, a copy on a device that had failed may never have arrived, and this one had the other."""
    held, sound = dirty_ranges_on(store, cache), store.sound_caches
    for doubted in store.caches.values() if store.superblock.mirrored else ():
        if doubted.present and doubted not in sound:
            slots, others = twins.copies_in(store.index, twins.dirty_buckets_of(store.index, doubted))
            lone = slots[~twins.lie_on(store.index, others, sound)]
            for name, ranges in _ranges_of(store, lone).items():
                held.setdefault(name, Ranges()).update(ranges)
    return held


def refuse_losses(assembly: Assembly, without: Sequence[str], may_lose: Callable[[str], bool]) -> None:
    """After the store was loaded: refuses to go on without a device, unless the user has said so."""
    store = assembly.store
    for cache in assembly.missing if store else ():
        held = _at_stake_without(store, cache) if store else {}
        if (cache.name in without and all(map(may_lose, held))) or (assembly.degraded and not held):
            continue
        if store and store.superblock.mirrored and not held:
            raise FusecacheError(
                f"{_named(cache)} is missing. The mirror has all its dirty data. Bring it back and name it "
                f"with --cache, or go on with --without {cache.name}; for a boot, see --degraded",
                errno.ENOENT,
            )
        what = "; ".join(
            f"{format_size(ranges.total_bytes)} of {name} at {ranges}" for name, ranges in held.items()
        )
        raise FusecacheError(
            f"{_named(cache)} is missing. It held {f'dirty data: {what}' if held else 'only clean data'}. "
            f"Bring it back and name it with --cache, or {'accept the loss' if held else 'go on'} with "
            f"--without {cache.name}{' --discard-dirty-data' if held else ''}",
            errno.ENOENT,
        )
    if assembly.errors and not without and not (assembly.degraded and store):
        error = assembly.errors[0]
        if store is None and error.errno in (errno.ENOENT, errno.EIO, errno.EUCLEAN):
            raise FusecacheError(
                f"{error}. If the cache is gone for good, name the backing devices and add --without cache0",
                error.errno,
            )
        raise error
