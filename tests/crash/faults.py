"""Faults that strike a running pool."""

import errno

import numpy as np
import trio

from fusecache.devices.core import Op
from fusecache.store.geometry import data_offset
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY, WORD_TWIN
from tests.crash import causes, workload
from tests.crash.world import BLOCK, TAKEOVER


def allow_dropped_writes(life):
    """Must come before the life's first request, as it changes what each one may see."""
    life.drops_writes = True
    for reference in life.world.references.values():
        reference.forgetful = True


async def errors(life, name, disk):
    chance = life.chance
    op, code = chance.choice(((Op.READ, errno.EIO), (Op.WRITE, errno.EIO), (Op.WRITE, errno.ENOSPC)))
    start, end = 0, disk.actual_bytes
    if chance.random() < 0.5:
        start, end = chance.choice(life.world.islands.get(name) or [(0, 64 << 10), (end // 2, end)])
    ops = (op, Op.ZERO) if op == Op.WRITE else (op,)
    life.note(f"{op!r} {code} from {start} to {end}")
    disk.fail(*ops, error=code, start=start, end=end, times=chance.choice((1, 2, 5, 1000)))
    await trio.sleep(chance.choice((0.2, 1, 5)))
    disk.heal()


async def failed_flush(life, name, disk):
    disk.fail(Op.FLUSH, times=life.chance.choice((1, 1, 3)))


async def hang(life, name, disk):
    disk.hang()
    await trio.sleep(life.chance.choice((1, 5, 25, 40)))
    disk.release()


async def vanish(life, name, disk):
    """A cache device may stay away. One that has dropped writes never returns unnoticed."""
    keeps_cache = not life.drops_writes or life.chance.random() < 0.2
    disk.vanish(keeps_cache=keeps_cache)
    await trio.sleep(life.chance.choice((0.05, 1, 6)))
    has_failed = any(cache.failure and cache.location == name for cache in life.pool.caches)
    if name in life.world.references or ((keeps_cache or has_failed) and life.chance.random() < 0.7):
        disk.has_dropped_writes |= not keeps_cache
        disk.come_back()


async def forgive(life, name, disk):
    if name in life.in_use and not life.in_use[name]:
        life.world.references[name].forgive()
        life.pool.images[name].clear_flush_error()
        life.world.vouched_at[name] = trio.current_time()


async def strike(life, delay):
    await trio.sleep(delay)
    world, chance = life.world, life.chance
    name = chance.choice(chance.choice((list(world.members or world.references), list(world.references))))
    lossy = (failed_flush, failed_flush, failed_flush, vanish, forgive) if life.drops_writes else ()
    fault = chance.choice((errors, errors, hang, vanish, *lossy))
    life.note(f"fault: {fault.__name__} on {name}")
    world.troubled = True
    if fault is vanish:
        life.rule_out_takeover()
    await fault(life, name, world.disks[name])


async def end_all(life):
    """Soon after, all must work again: `causes` then excuses only dirty data that a cache has lost."""
    world = life.world
    life.note("the faults end")
    for name, disk in world.disks.items():
        disk.heal()
        disk.release()
        if name in world.references:
            life.put(world.paths[name], disk)
            disk.come_back()
    await trio.sleep(causes.RESCUE_SECONDS + 1)
    for name in life.in_use:
        image = life.pool.images[name]
        if image.backing.lost:
            await forgive(life, name, world.disks[name])
        await workload.read(life, image, *workload.some_range(life, image))
        await workload.write(life, image, *workload.some_range(life, image))
        await workload.flush(life, image)
        await workload.drain(life, image)


def hinder_start(life):
    """A few transfers fail, somewhere in the start."""
    world, chance = life.world, life.chance
    name = chance.choice([*world.members, *world.references])
    op = chance.choice((Op.READ, Op.WRITE, Op.FLUSH) if name in world.members else (Op.READ,))
    anywhere = chance.randrange(world.disks[name].actual_bytes)
    start = chance.choice((0, 32 << 10, 60 << 10, 64 << 10, anywhere, anywhere))
    life.note(f"fault: {op!r} from {start} on {name}")
    world.troubled = True
    if op == Op.FLUSH:
        allow_dropped_writes(life)
    fault = world.disks[name].fail(op, start=start, times=chance.choice((1, 1, 2, 4)))
    fault.spared = chance.choice((0, chance.randrange(12)))


def rot(life):
    """Flips a byte of a cached block or of one copy of the log. Only of what a cold start has found:
    all that lies before a durable commit mark.
    """
    world, chance, store = life.world, life.chance, life.pool.store
    if store is None or world.troubled or world.ending == TAKEOVER:
        return
    index = store.index
    recovered = (index.bucket_opened_at == 0).repeat(index.bucket_blocks)
    if not world.log_rotted_on and chance.random() < 0.3:
        copy, page = (
            chance.choice(store.log.copies),
            chance.randrange(store.superblock.log_start, store.log.head + 1),
        )
        world.log_rotted_on = copy.cache.location
        life.note(f"rot in page {page} of the log on {copy.cache.location}")
        world.disks[copy.cache.location].rot(
            copy.offset + page % copy.pages * BLOCK + chance.randrange(BLOCK)
        )
    elif slots := np.flatnonzero((index.slot_words != 0) & recovered).tolist():
        slot = chance.choice(slots)
        word, cache = (
            int(index.slot_words[slot]),
            store.caches[int(index.bucket_cache[slot // index.bucket_blocks])],
        )
        place = data_offset(store.bucket_bytes) + (slot - cache.buckets.start * index.bucket_blocks) * BLOCK
        world.disks[cache.location].rot(place + chance.randrange(BLOCK), 1 << chance.randrange(8))
        name = next(
            name for name, image in life.pool.images.items() if image.volume.device_id == word >> 40 & 0xFF
        )
        life.note(f"rot in block {word & WORD_BLOCK} of {name}, slot {slot}")
        # A block that has only just turned clean is dirty again after a crash, and a twin may be left alone.
        if word & (WORD_DIRTY | WORD_TWIN) or store.log.has_work:
            world.damaged |= {(name, word & WORD_BLOCK)}
