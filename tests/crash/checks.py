"""The promises, as checks on a pool that has just started and on the disks under it."""

import trio

from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store.recovery import DamagedLogError
from fusecache.store.superblock import read_label
from tests.crash import workload
from tests.crash.causes import Attempt
from tests.crash.reference import SECTOR, BrokenPromise
from tests.crash.world import BLOCK, TAKEOVER


async def after_start(life):
    """Checks what can be seen without changing the pool, and opens the images to clients."""
    world, pool = life.world, life.pool
    if pool.given_up:
        raise BrokenPromise(f"the start gave up dirty data: {pool.given_up}")
    _facts_are_old_or_new(life)
    world.started = True
    world.learn_members(pool)
    world.to_do_without = ()
    if not world.troubled:
        if not world.lame:
            _clean_blocks_are_kept(life)
        world.to_name = world.to_trust = world.cloned = world.cold = frozenset()
        world.has_moved, world.claims_are_behind = False, world.claims_have_failed
        life.note_frozen_samples()
    life.warmth.checked()
    for name, reference in world.references.items():
        if name in pool.images:
            # An fsync may be the first thing that a successor is asked, before it has opened the device.
            if world.ending == TAKEOVER and life.chance.random() < 0.5:
                await workload.flush(life, pool.images[name])
            await _content_is_allowed(life, pool.images[name])
            life.in_use[name] = set()
        elif not world.troubled:
            for offset, length in world.spans(name, world.disks[name].actual_bytes):
                reference.check(offset, world.disks[name].peek(offset, length), "the unregistered device")


def _facts_are_old_or_new(life):
    world, pool = life.world, life.pool
    found = {("registered", name): name in pool.images for name in world.references}
    if pool.store:
        for name, image in pool.images.items():
            found["mode", name], found["attached", name] = image.settings.cache_mode, image.store is not None
            found["size", name] = image.size_bytes
        found |= {key: getattr(pool.settings, key[1]) for key in world.facts if key[0] == "pool"}
    for subject, allowed in world.facts.items():
        if subject in found and found[subject] not in allowed:
            raise BrokenPromise(f"the start found {subject} to be {found[subject]}, not one of {allowed}")
    if world.troubled:
        found = {subject: value for subject, value in found.items() if subject[0] == "registered"}
    # A start follows a device that has grown, but may not have got to it yet.
    facts = {subject: {value} for subject, value in found.items() if subject[0] != "size"}
    if pool.store and pool.store.failed:
        # It cannot make durable what it found in the log, so a power cut may yet undo that.
        facts = {subject: values | world.facts.get(subject, values) for subject, values in facts.items()}
    world.facts = facts
    caches = {cache.location for cache in pool.caches}
    if (caches ^ set(world.members)) - {world.moving, world.lame, *world.forsaken, *world.may_be_replaced}:
        raise BrokenPromise(f"the pool has {sorted(caches)}, not {world.members}")


def _clean_blocks_are_kept(life):
    for name, blocks in life.world.warm.items():
        image = life.pool.images.get(name)
        for block in () if name in life.world.cold else blocks:
            if (
                image is None
                or not image.store
                or image.store.index.slot_of(image.volume.device_id, block) is None
            ):
                raise BrokenPromise(f"{name}: block {block} had been cached for two seconds, and is gone")


async def read_around_damage(life, image, offset, length):
    """(offset, data) of all that can be read, with no fill. A block that fails must be listed."""
    attempt = Attempt(life, image, f"a read of {offset}+{length}")
    try:
        return [(offset, bytes(await image.peek(offset, length)))]
    except OSError as error:
        attempt.excuse(error, offset, length)
        if life.world.troubled:
            return []
        if length <= BLOCK:
            bad = [*image.damage.damaged(), *image.damage.lost()]
            if not any(start <= offset < start + size for start, size in bad):
                raise BrokenPromise(
                    f"{image.name}: block {offset // BLOCK} fails, and is not listed"
                ) from error
            return []
    half = -(-length // BLOCK) // 2 * BLOCK
    first = await read_around_damage(life, image, offset, half)
    return first + await read_around_damage(life, image, offset + half, length - half)


async def _content_is_allowed(life, image):
    world, content = life.world, {}

    async def check(span):
        for offset, data in await read_around_damage(life, image, *span):
            content[offset] = data
            if world.troubled:
                world.references[image.name].check(offset, data, "the first read after a takeover")
            else:
                world.references[image.name].settle(offset, data)
                _only_dirty_sectors_differ(image, world.disks[image.name], offset, data)

    async with trio.open_nursery() as nursery:
        for span in world.spans(image.name, image.size_bytes):
            nursery.start_soon(check, span)
    if not (world.troubled or world.damaged or world.cacheless):
        _a_backup_would_notice(world, image, content)


def _a_backup_would_notice(world, image, content):
    then_ns, then = world.backups.get(image.name, (None, None))
    if then_ns == image.modified.ns and then != content:
        raise BrokenPromise(f"{image.name} has changed since the last start, and its time has not")
    # After a takeover the kernel would send the torn writes again. Here they stay in doubt until a crash.
    if world.ending != TAKEOVER:
        world.backups = world.backups | {image.name: (image.modified.ns, content)}


def _only_dirty_sectors_differ(image, disk, offset, data):
    """Anything else would change when it is evicted."""
    home = disk.peek(offset, len(data))
    if home == data:
        return
    first, end = offset // BLOCK, -(-(offset + len(data)) // BLOCK)
    dirty = (
        image.store.index.flagged(image.volume.device_id, [(first, end)])[1]
        if image.store
        else bytes(end - first)
    )
    for block, mask in enumerate(dirty):
        at = block * BLOCK
        if mask != 0xFF and home[at : at + BLOCK] != data[at : at + BLOCK]:
            for sector, start in enumerate(range(at, at + BLOCK, SECTOR)):
                if not mask >> sector & 1 and home[start : start + SECTOR] != data[start : start + SECTOR]:
                    raise BrokenPromise(
                        f"{image.name}: block {first + block} is not dirty, yet differs from the disk"
                    )


async def drain_and_compare(life):
    """Ends a run: each backing device must come to hold exactly its image, durably."""
    world = life.world
    for name, image in life.pool.images.items():
        spans = world.spans(name, image.size_bytes)
        # The edge of a long discard can leave a dirty block between the spans.
        rotten = [(block * BLOCK, BLOCK) for owner, block in sorted(world.damaged) if owner == name]
        for offset, length in [*spans, *rotten]:
            await read_around_damage(life, image, offset, length)
        for offset, length in [*image.damage.damaged(), *image.damage.lost()]:
            inside = any(start <= offset and offset + length <= start + size for start, size in spans)
            await workload.write(life, image, offset, length, discard=not inside)
        await workload.flush(life, image)
        seen = [bytes(await image.read(offset, length)) for offset, length in spans]
        await image.drain()
        if image.dirty_bytes:
            raise BrokenPromise(f"{name} has dirty data after a drain")
        disk = world.disks[name].durable()
        for (offset, length), data in zip(spans, seen, strict=True):
            world.references[name].check(offset, data, "the last read")
            world.references[name].check(
                offset, disk.peek(offset, length), "after a drain, the backing device"
            )
        for block, page in disk.medium.pages.items():
            if any(page) and not any(offset <= block * BLOCK < offset + length for offset, length in spans):
                raise BrokenPromise(f"{name}: block {block} of the backing device was never to be written")


async def check_and_drain(life):
    async with life.serving():
        await after_start(life)
        await drain_and_compare(life)


async def content_is_right(life, names):
    for name in sorted(names):
        image = life.pool.images[name]
        for span in life.world.spans(name, image.size_bytes):
            for offset, data in await read_around_damage(life, image, *span):
                life.world.references[name].check(offset, data, "a read after a mishap")
                _only_dirty_sectors_differ(image, life.world.disks[name], offset, data)


def verdict_is_true(life, flushes):
    """After a stop. `flushes` has, by image, the moment at which it began."""
    world, pool, home = life.world, life.pool, set()
    for name, outcome in pool.outcomes.items():
        reference = world.references[name]
        if outcome.at_risk and not world.troubled:
            raise BrokenPromise(f"{name}: a stop fears for {outcome.at_risk} with no fault to blame")
        if not outcome.at_risk:
            reference.end_flush(flushes[name])
        if not (outcome.at_risk or outcome.dirty_bytes):
            disk = world.disks[name].durable()
            for offset, length in world.spans(name, disk.actual_bytes):
                reference.check(offset, disk.peek(offset, length), "after a stop, the backing device")
            home.add(name)
    if pool.handover.hands_back and not (world.troubled and world.claims_have_failed):
        world.handed_back = frozenset(home)
        world.cold = frozenset(name for name in world.cold if not world.disks[name].tells_modified)


async def a_lost_cache_is_noticed(life):
    """Without one cache device a start refuses, or has all the data; with the loss accepted, it lists it."""
    world = life.world
    if world.moving or not world.members or not world.started or world.damaged:
        return None
    if world.has_moved or world.claims_are_behind:
        return None
    lost = life.chance.choice(list(world.members))
    del life.host.devices[lost]
    others = [name for name in world.members if name != lost]
    names = world.registered
    survivors = [each for name in others if (each := (await read_label(world.disks[name])).superblock)]
    # Survivors that had failed earlier cannot list what they missed, so for them only the refusal is checked.
    losses = max((claim.losses for claim in world.claims.values()), default=0)
    for discard in (False, True) if any(each.losses >= losses for each in survivors) else (False,):
        plan = Plan(others, [(name, world.paths[name]) for name in names], discard_dirty=discard)
        plan.without = [world.members[lost]]
        try:
            async with life.serving(plan) as pool:
                return await _all_but_the_lost_is_there(life, pool, names, discard)
        except DamagedLogError:
            if world.log_rotted_on not in others:  # two faults, not one
                raise
        except FusecacheError as error:
            had_failed = any(
                each.losses < losses or any(member.state == "failed" for member in each.members)
                for each in survivors
            )
            is_log_gone = had_failed and "give up the whole cache" in str(error)
            if not is_log_gone and (discard or "--discard-dirty-data" not in str(error)):
                raise
    return None


async def _all_but_the_lost_is_there(life, pool, names, discard):
    if discard and pool.store is None:
        return  # both copies of the log are gone, and with them the knowledge of what was dirty
    life.world.maimed |= discard
    for name in names:
        for span in life.world.spans(name, pool.images[name].size_bytes):
            for offset, data in await read_around_damage(life, pool.images[name], *span):
                life.world.references[name].check(offset, data, "a read without one cache device")
                if not life.world.troubled:
                    _only_dirty_sectors_differ(pool.images[name], life.world.disks[name], offset, data)
