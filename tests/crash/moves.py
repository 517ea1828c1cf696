"""What an operator does to the machine, and the pool must live with. No move may cost a byte of data."""

import trio

from fusecache.engine.manage.drains import drain_images
from fusecache.engine.plan import Consent
from tests.crash.reference import BrokenPromise, sectors_of, stamped
from tests.crash.world import BLOCK, Stranger

# Between two lives


def _fresh(world, prefix):
    world.tag += 1
    return f"{prefix}{world.tag}"


def rename(world, chance):
    """A disk with a serial number is found by that. One with only an address has to be named."""
    name = chance.choice(world.registered)
    world.paths = world.paths | {name: _fresh(world, "path")}
    if world.disks[name].is_address or chance.random() < 0.5:
        world.to_name |= {name}


def swap(world, chance):
    if len(world.registered) > 1:
        one, other = pair = chance.sample(world.registered, 2)
        world.paths = world.paths | {one: world.paths[other], other: world.paths[one]}
        if any(world.disks[name].is_address for name in pair):
            world.to_name |= {*pair}


def clone(world, chance):
    """The copy takes over, at a new path or at the old one. The original must never be written again."""
    name = chance.choice(world.registered)
    disk, path = world.disks[name], world.paths[name]
    if disk.is_address:
        return
    world.strangers = {}
    if chance.random() < 0.3:
        world.to_trust |= {name}
    else:
        world.strangers = {path: Stranger.copy_of(disk)}
        world.paths = world.paths | {name: _fresh(world, "path")}
        world.to_name |= {name}
    if disk.under and chance.random() < 0.5:
        disk.under = _fresh(world, "disk")
    else:
        disk.identity = _fresh(world, "model:copy")
    disk.modified += 1
    world.cloned |= {name}
    world.cold |= {name}


def lose_the_state_directory(world, chance):
    """A stated limit: only the claims know that a disk was written while its cache had failed."""
    if all(claim.trust == "all" for claim in world.claims.values()):
        world.claims, world.claims_are_behind = {}, True


def use_bare(world, chance):
    """Mostly in blocks that are cached, and that no sample covers."""
    name = chance.choice(sorted(world.handed_back))
    disk = world.disks[name]
    start, length = chance.choice(world.spans(name, disk.actual_bytes // BLOCK * BLOCK))
    anywhere = start // BLOCK + chance.randrange(length // BLOCK)
    cached = [block for block in world.warm.get(name, ()) if start <= block * BLOCK < start + length]
    offset = chance.choice(cached or [anywhere]) * BLOCK
    world.tag += 1
    data = stamped(world.tag, sectors_of(offset, BLOCK))
    disk.poke(offset, data)
    world.references[name].overwrite(offset, data)
    world.cold |= {name}


MOVES = (rename, swap, swap, clone, clone, lose_the_state_directory)


def make_one(world, chance):
    """Returns what it was."""
    if world.handed_back and chance.random() < 0.7:
        move = use_bare
    elif chance.random() < 0.3:
        move = chance.choice(MOVES)
    else:
        return None
    move(world, chance)
    return f"{move.__name__}: {world.paths}, cloned {sorted(world.cloned)}"


# During a life


def block_the_state_directory(life):
    """A full one takes no new claim, and one that has gone read-only no change either."""
    life.host.refuses_claims = life.chance.choice(("new", "all"))
    life.world.claims_are_behind = life.world.claims_have_failed = True
    life.note(f"the state directory refuses {life.host.refuses_claims} claims")
    life.note_frozen_samples()


async def replug(life, addresses_too):
    """A backing device drops off, and another takes its path for a while.

    Where there is only an address, the samples must tell them apart, and only a cached image has those.
    """
    world, chance = life.world, life.chance
    name = chance.choice(list(world.references))
    disk, path = world.disks[name], world.paths[name]
    if name not in life.pool.images or (disk.is_address and not addresses_too):
        return
    life.note(f"fault: another disk in the place of {name}")
    world.troubled = True
    life.rule_out_takeover()
    stranger = Stranger.foreign(disk) if disk.is_address else Stranger.copy_of(disk, "model:stranger")
    life.put(path, stranger)
    disk.vanish(keeps_cache=True)
    await trio.sleep(chance.choice((3, 6)))
    life.put(path, disk)
    disk.come_back()


async def hand_back(life):
    """The first half of `fusecache umount`. If a drain fails, the operator stops the pool by a signal."""
    pool = life.pool
    life.note("handing back")
    life.rule_out_takeover()
    drained = await drain_images(list(pool.images.values()), Consent())
    if drained.failures and not (life.world.troubled or life.world.damaged):
        raise BrokenPromise(f"an unmount failed with no fault to blame: {drained.failures}")
    if not drained.failures:
        pool.handover.hands_back = True
        life.world.cold = frozenset(pool.images)
