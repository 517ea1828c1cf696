"""What an administrator does to a pool in use. Each change picks its own subject, and may find none."""

import trio

from fusecache.engine.caches.caches import TunedCache
from fusecache.engine.image import attachment, warming
from fusecache.engine.manage import register_cache
from fusecache.engine.manage.register_backing import add_backing, remove_backing
from fusecache.errors import FusecacheError
from fusecache.store.formatting import format_pool
from fusecache.tunables import MODES, POLICIES
from tests.crash import causes, workload
from tests.crash.workload import some_range
from tests.crash.world import BLOCK, SECTOR

DEVICE_SETTINGS = {
    "sequential_cutoff": (0, 16 << 10, 4 << 20),
    "readahead": ("auto", "auto", 0, 16 << 10),
    "writeback_running": (0, 1, 1),
    "writeback_percent": (0, 0, 10, 40),
    "writeback_delay": (0, 1, 30),
    "writeback_throttle": (0, 1),
    "writeback_rate_minimum": (0, 8),
    "writeback_rate_maximum": (0, 0, 64, 2048),
    "stripe_size": (0, 8 << 10, 24 << 10, 384 << 10),
}
POOL_SETTINGS = {
    "cache_replacement_policy": POLICIES,
    "copy_gc_enabled": (0, 1, 1),
    "cutoff_writeback": (1, 40, 65),
    "congested_read_threshold_us": (0, 2000, 2000, 500_000),
    "congested_write_threshold_us": (0, 2000, 20_000),
}


def _some_image(life, attached=None):
    images = [life.pool.images[name] for name in life.in_use]
    images = [each for each in images if attached in (None, each.store is not None)]
    return life.chance.choice(images) if images else None


async def set_mode(life):
    if image := _some_image(life):
        await switch_mode(life, image, life.chance.choice((*MODES, "writeback", "writeback")))


async def switch_mode(life, image, mode):
    life.note(f"{image.name} {mode}")
    life.mode_changes += 1
    with life.changing(("mode", image.name), mode):
        await image.set("cache_mode", mode)


async def tune_device(life):
    if image := _some_image(life):
        name = life.chance.choice(list(DEVICE_SETTINGS))
        await image.set(name, life.chance.choice(DEVICE_SETTINGS[name]))


async def tune_pool(life):
    name = life.chance.choice(list(POOL_SETTINGS))
    value = life.chance.choice(POOL_SETTINGS[name])
    with life.changing(("pool", name), value):
        await life.pool.set(name, value)


async def tune_cache(life):
    if caches := life.pool.caches:
        await TunedCache(caches, life.chance.choice(caches)).set("discard", life.chance.choice((0, 1, 1, 1)))


async def drain(life):
    if image := _some_image(life):
        await workload.drain(life, image)


async def checkpoint(life):
    if life.pool.store:
        await life.pool.store.log.checkpoint()


async def warm(life):
    if image := _some_image(life, attached=True):
        (offset, length), pin = some_range(life, image), life.chance.random() < 0.6
        try:
            warming.blocks_to_warm(image, [(offset, length)], pin)
        except FusecacheError:
            return await warming.unpin(image)
        await warming.warm(image, [(offset, length)], pin=pin)
    return None


async def unpin(life):
    if image := _some_image(life):
        await warming.unpin(image, [some_range(life, image)])


async def detach(life):
    if image := _some_image(life, attached=True):
        with life.changing(("attached", image.name), False):
            await attachment.detach(image)


async def attach(life):
    if life.pool.store and (image := _some_image(life, attached=False)):
        with life.changing(("attached", image.name), True):
            await attachment.attach(image)


async def grow(life):
    if image := _some_image(life):
        disk, limit = life.world.disks[image.name], life.world.islands[image.name][-1][1]
        size = min(limit, disk.actual_bytes + life.chance.choice((100, SECTOR, BLOCK)))
        with life.changing(("size", image.name), size):
            disk.resize(size)
            await attachment.grow(image)


async def register(life):
    """Whatever is registered anew is the right disk, so the operator waits for a stranger to go."""
    world = life.world
    present = [
        name for name in world.references if life.host.devices.get(world.paths[name]) is world.disks[name]
    ]
    if names := [name for name in present if name not in life.pool.images]:
        name, mode = life.chance.choice(names), life.chance.choice(("writeback", "writethrough"))
        with life.changing(("registered", name), True):
            await add_backing(life.pool, name, life.world.paths[name], {"cache_mode": mode})
        life.in_use[name] = set()


def _can_withdraw_claims(life):
    """Else a claim would go on speaking of dirty data, and the disk's next user would be refused."""
    return not life.world.claims_have_failed


async def unregister(life):
    if len(life.in_use) > 1 and _can_withdraw_claims(life) and (image := _some_image(life)):
        name, world = image.name, life.world
        under_way = life.in_use.pop(name)
        while under_way:
            await trio.sleep(1 / 16)
        for subject in ("mode", "attached", "size"):
            world.facts.pop((subject, name), None)
        began = world.references[name].begin_flush()
        with life.changing(("registered", name), False):
            await remove_backing(life.pool, image)
        world.references[name].end_flush(began)


async def add_cache(life):
    world = life.world
    outside = [name for name in world.disks if name not in world.references and name not in world.members]
    if outside and not world.moving:
        name = life.chance.choice(outside)
        world.disks[name].release()  # nothing times out the format, which is not the pool's work
        token = life.chance.getrandbits(62)
        await format_pool([world.disks[name]], bucket_bytes=world.shape.bucket_bytes, token=token)
        if not world.members:
            _forget_settings(world)
        world.moving = name
        if world.shape.mirrored and not life.pool.caches.have_failed:  # it replaces one that has failed
            world.forsaken = frozenset(each.location for each in life.pool.caches if each.failure)
        await register_cache.add_cache(life.pool, name)
        world.learn_members(life.pool)


async def remove_cache(life):
    world, pool = life.world, life.pool
    if not pool.caches or world.moving or not _can_withdraw_claims(life):
        return
    cache = life.chance.choice(pool.caches)
    name = cache.location
    for image in list(pool.images.values()):
        await warming.unpin(image)
    if pool.store.failed or not any(each.working for each in pool.caches if each is not cache):
        _forget_settings(world)
        world.forsaken = frozenset(world.members) - {name}
    world.moving = name
    await register_cache.remove_cache(pool, cache.name)
    world.learn_members(pool)


def _forget_settings(world):
    """A mount without a cache has nowhere to keep them, and its backing devices must be named."""
    world.facts = {subject: values for subject, values in world.facts.items() if subject[0] == "registered"}
    world.cacheless = True


EVERYDAY = (
    set_mode,
    set_mode,
    set_mode,
    tune_device,
    tune_device,
    tune_pool,
    tune_pool,
    tune_cache,
    drain,
    drain,
    checkpoint,
    warm,
    unpin,
)
LIVE = (detach, attach, attach, grow, register, unregister, add_cache, add_cache, remove_cache)


async def make(life, change):
    life.note(f"{change.__name__} begins")
    began = trio.current_time()
    try:
        await change(life)
    except (FusecacheError, OSError) as error:
        if not causes.may_refuse_a_change(life.world, began):
            raise
        life.note(f"{change.__name__} failed: {error}")
    life.step(f"{change.__name__} ended")
