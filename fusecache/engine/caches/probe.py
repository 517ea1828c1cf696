"""Finds out whether a cache device that has failed works again, under its old name or a new one."""

import errno

from fusecache.devices.guard import Guard
from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.identity.members import Found, is_member
from fusecache.errors import FusecacheError
from fusecache.store.cache import Cache
from fusecache.store.geometry import BLOCK_BYTES, MARK_OFFSET
from fusecache.store.store import CACHE_TIMEOUT_SECONDS, Store
from fusecache.store.superblock import Label, read_label


def is_current(found: Found, cache: Cache, store: Store) -> bool:
    """Whether it is that cache device, and no older copy of it."""
    own, pool = found.label.superblock, store.superblock
    least = cache.generation or pool.known_generations.get(cache.member.token, 0)
    return (
        own is not None
        and own.token == pool.token
        and own.generation >= least
        and is_member(found, cache.member, pool)
    )


def require_quiet(cache: Cache) -> None:
    """A write or a trim from before the failure could land on newer data."""
    if cache.is_trimming or not cache.device.is_idle:
        raise FusecacheError("it has yet to answer earlier requests", errno.ETIMEDOUT)


async def _label_of(device: Guard, cache: Cache, store: Store) -> Label:
    label = await read_label(device)
    if not is_current(Found(device, label), cache, store):
        raise FusecacheError(f"it no longer holds {cache.name} as this pool left it", errno.ESTALE)
    return label


async def _reopen(devices: OpenDevices, cache: Cache, store: Store, location: str) -> None:
    """A disk that was pulled out and plugged in again answers only through a new descriptor."""
    unused = await devices.open(location)
    try:
        with devices.guarding(Guard(unused), CACHE_TIMEOUT_SECONDS) as guard:
            await _label_of(guard, cache, store)
        require_quiet(cache)
        if old := cache.device.inner:
            cache.device.connect(unused)
            unused = old
    finally:
        await devices.close(unused)


async def probe(devices: OpenDevices, cache: Cache, store: Store, location: str) -> Label:
    """Reads, writes and flushes, and changes no byte. Raises FusecacheError or OSError."""
    require_quiet(cache)
    device = cache.device
    try:
        await _label_of(device, cache, store)
    except FusecacheError as error:
        try:
            await _reopen(devices, cache, store, location)
        except FusecacheError:
            raise error from None
    await device.write(MARK_OFFSET, await device.read(MARK_OFFSET, BLOCK_BYTES))
    await device.flush()
    return await _label_of(device, cache, store)
