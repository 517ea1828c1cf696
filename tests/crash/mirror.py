"""A mirrored pool in which one cache device at a time is struck. No request may fail, and nothing be lost.

`world.lame` is that device, until the pool says that its mirror is whole again. Each cut is also tried with
a device taken away or damaged: the lame one, or else any.
"""

import math

import trio

from fusecache.devices.core import Op
from fusecache.engine.manage import register_cache
from fusecache.engine.manage.scrub import Scrub
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store.formatting import format_pool
from tests.crash import checks, faults
from tests.crash.life import Life, trace
from tests.crash.reference import BrokenPromise
from tests.crash.world import BLOCK, KILL, POWER_CUT, TAKEOVER

MENDING_SECONDS = 120


def _victim(world, chance):
    """None while the pool is without its lame device, and has no other to spare."""
    if not world.lame:
        world.lame = chance.choice(list(world.members))
    world.strikes += 1
    return world.lame if world.lame in {*world.members, world.moving} else None


def garble(world, name, chance):
    """Some or all of its blocks, and perhaps of its superblocks."""
    disk, odds = world.disks[name], chance.choice((0.02, 0.3, 1))
    first = chance.choice((0, 60 << 10, 64 << 10, disk.actual_bytes // 4))
    world.garbled = True
    for number in sorted(disk.medium.pages):
        if number * BLOCK >= first and chance.random() < odds:
            disk.rot(number * BLOCK + chance.randrange(28, 92), 1 << chance.randrange(8))


# During a life


async def rot(life, name, disk):
    garble(life.world, name, life.chance)


async def vanish(life, name, disk):
    disk.vanish(keeps_cache=life.chance.random() < 0.3)


async def strike(life, delay):
    await trio.sleep(delay)
    world, chance = life.world, life.chance
    if name := _victim(world, chance):
        fault = chance.choice((faults.errors, faults.failed_flush, faults.hang, vanish, rot))
        life.note(f"fault: {fault.__name__} on {name}")
        await fault(life, name, world.disks[name])
    life.pending_strikes -= 1


async def mend(life):
    """What an operator does: puts a new device in if the old one is not back, scrubs, and waits."""
    world, pool, strikes = life.world, life.pool, life.world.strikes
    life.note("mending")
    disk = world.disks[world.lame]
    disk.heal()
    disk.release()
    disk.come_back()
    life.put(world.lame, disk)
    await trio.sleep(life.chance.choice((0, 0, 5)))
    try:
        if pool.caches.are_degraded or any(cache.failure for cache in pool.caches):
            await put_in_another(life)
        found = (await Scrub(pool).run()).figures()
        for _ in range(MENDING_SECONDS):
            if not pool.caches.unmirrored_bytes() and pool.caches.mirror.state not in ("copying", "degraded"):
                break
            await trio.sleep(1)
            await pool.caches.save()
            for image in pool.images.values() if pool.store.index.in_use() > 60 else ():
                await image.drain()
        else:
            raise FusecacheError(f"the mirror stays {pool.caches.mirror.state}")
    except (FusecacheError, OSError) as error:
        if world.strikes == strikes and not life.pending_strikes:
            raise BrokenPromise(f"the mirror cannot be restored: {error}") from error
        return
    if found["lost_blocks"]:
        raise BrokenPromise(f"a scrub has found {found}")
    if world.strikes == strikes and not life.pending_strikes and all(each.working for each in pool.caches):
        life.note("the mirror is whole")
        world.lame, world.garbled, world.to_do_without = None, False, ()


async def put_in_another(life):
    world = life.world
    world.learn_members(life.pool)
    outside = [name for name in world.caches if name not in world.members]
    if not outside:
        world.moving = world.lame
        await register_cache.remove_cache(life.pool, world.members[world.lame])
        return world.learn_members(life.pool)
    name = life.chance.choice(outside)
    token = life.chance.getrandbits(62)
    await format_pool([world.disks[name]], bucket_bytes=world.shape.bucket_bytes, token=token)
    world.moving, world.to_do_without = name, ()
    await register_cache.add_cache(life.pool, name)
    return world.learn_members(life.pool)


async def scrub(life):
    if store := life.pool.store:
        try:
            found = (await Scrub(life.pool).run()).figures()
        except FusecacheError:
            if life.pool.store is store:
                raise
            return
        if found["lost_blocks"] and not (life.world.damaged or life.world.troubled):
            raise BrokenPromise(f"a scrub has found {found}")


async def switch(life):
    copies = life.chance.choice((1, 2, 2))
    if life.pool.caches.mirror and (
        copies == 1 or sum(cache.state == "active" for cache in life.pool.caches) > 1
    ):
        with life.changing(("pool", "dirty_copies"), copies):
            await life.pool.set("dirty_copies", copies)


def changes_for(life):
    return (scrub,) if life.world.sheltered else (scrub, switch, switch)


# At a start


def hinder_start(life):
    """The device is gone, dead, hung or damaged, or will fail somewhere in the start."""
    world, chance = life.world, life.chance
    if not (name := _victim(world, chance)):
        return
    disk, kind = world.disks[name], chance.choice(("gone", "gone", "dead", "hung", "garbled", "failing"))
    life.note(f"fault: {name} is {kind}")
    if kind == "gone":
        del life.host.devices[name]
    elif kind == "garbled":
        garble(world, name, chance)
    elif kind == "failing":
        fault = disk.fail(
            *chance.choice(([Op.READ], [Op.WRITE], [Op.FLUSH], [])), times=chance.choice((1, 3, 1000))
        )
        fault.spared = chance.randrange(chance.choice((4, 30)))
    else:
        disk.vanish() if kind == "dead" else disk.hang()


async def try_losses(world, chance):
    """In worlds of their own. Returns whether there was a device to lose."""
    if world.lame and world.ending != TAKEOVER and chance.random() < 0.3:
        await _only_the_lame_one(world.left_by(KILL, 0), chance)
    if world.lame and world.lame not in world.members:
        return False
    await _lose_one(world.twin(), chance)
    return True


async def _lose_one(world, chance):
    """The start may be cut short, and the device then be there again or not."""

    async def script(life):
        hinder_start(life)
        async with life.serving():
            await checks.after_start(life)
            life.cut()

    trace.debug("**** one device is lost")
    for steps in (chance.randint(1, 16), math.inf) if chance.random() < 0.25 else (math.inf,):
        life = Life(world, chance, chance.choice((POWER_CUT, POWER_CUT, KILL, TAKEOVER)))
        life.steps_left = steps
        world = await life.run(script)
    trace.debug("**** back from that loss")


async def _only_the_lame_one(world, chance):
    """Unattended, it starts only if it has missed nothing; and with no claims, never."""
    if world.garbled or world.moving:
        return

    async def script(life):
        for name in set(world.caches) - {lame}:
            del life.host.devices[name]
        try:
            async with life.serving(Plan([lame], degraded=True)) as pool:
                if pool.images and not has_claims:
                    raise BrokenPromise(f"{lame} has started alone, with no claim to vouch for it")
                await checks.content_is_right(life, pool.images)
                life.cut()
        except FusecacheError:
            if life.pool:
                raise

    lame, world.lame, has_claims = world.lame, None, chance.random() < 0.8
    world.claims = world.claims if has_claims else {}
    trace.debug("**** only %s is left", lame)
    await Life(world, chance).run(script)
