"""What an operator gets wrong. Each mishap is given a world of its own, which nobody looks at afterwards."""

from dataclasses import replace

from fusecache.engine.caches.assembly import assemble
from fusecache.engine.host.handover import HANDOVER_BYTES, Handover
from fusecache.engine.manage.offline import recover_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from fusecache.store.formatting import format_pool
from tests.crash import checks
from tests.crash.advice import ways_out
from tests.crash.life import Life, trace
from tests.crash.reference import BrokenPromise
from tests.crash.world import BLOCK, FOREIGN_BLOCK, KILL, POWER_CUT, Stranger

MOST_REFUSALS = 12  # in a row, each of which was answered with a flag that it names


def in_one_life(script):
    async def mishap(world, chance):
        await Life(world, chance).run(script)

    mishap.__name__, mishap.__doc__ = script.__name__, script.__doc__
    return mishap


async def _in_the_log(world, name):
    """The blocks by which the next start will know this backing device, and whether it has dirty data."""
    if not world.is_calm or any(claim.trust != "all" for claim in world.claims.values()):
        return [], False

    async def open_twin(location):
        return world.disks[location].copy()

    tail = Handover(memoryview(bytearray(HANDOVER_BYTES))).tail()
    store = (await assemble(open_twin, list(world.members), [], tail, None)).store
    await lifecycle.load(store)
    for number, record in store.catalogue.backings.items():
        if record.name == name:
            return list(record.samples), store.index.holdings(number)["dirty_blocks"] > 0
    return [], False


async def _insist(life, plan, look, accepts):
    """Adds to the plan, for each refusal, one of its flags that the user `accepts`. Then has a `look`."""
    for _ in range(MOST_REFUSALS):
        try:
            async with life.serving(plan):
                await look(life)
                life.cut()
            return
        except FusecacheError as refusal:
            if life.pool:
                raise
            if not (plans := ways_out(plan, refusal)) and accepts(plan):
                raise BrokenPromise(f"a refusal leaves no way out: {refusal}") from refusal
        if not (plans := list(filter(accepts, plans))):
            return
        vars(plan).update(vars(life.chance.choice(plans)))
    raise BrokenPromise(f"the flags that refusals name do not help: {plan}")


async def _shows(life, image, disk, what):
    for offset, length in life.world.spans(image.name, min(image.size_bytes, disk.actual_bytes)):
        if bytes(await image.peek(offset, length)) != disk.peek(offset, length):
            raise BrokenPromise(f"{image.name}: {what}")


@in_one_life
async def another_content(life):
    """Another disk has the identity or the address of ours. It may differ in a single sample."""
    world, chance = life.world, life.chance
    name = chance.choice(sorted(world.cloned) or list(world.references))
    world.cloned = world.to_trust = frozenset()  # nobody vouches for this one
    other = Stranger.foreign(world.disks[name])
    if chance.random() < 0.5 and (sampled := (await _in_the_log(world, name))[0]):
        other.medium = world.disks[name].medium.copy()
        other.poke(chance.choice(sampled) * BLOCK, FOREIGN_BLOCK)
    life.put(world.paths[name], other)

    async def look(life):
        if (image := life.pool.images.get(name)) and image.backing.device.inner:
            await image.drain()
            await _shows(life, image, other, "cached data was served for another disk")
        await checks.content_is_right(life, set(life.pool.images) - {name})

    def gives_up_only_its_data(plan):
        return {name}.issuperset(plan.discard_of) and not (plan.trust or plan.roll_back or plan.discard_dirty)

    await _insist(life, life.plan(), look, gives_up_only_its_data)


@in_one_life
async def another_identity(life):
    """A clone lies at the remembered path, or is named at another. Nobody has vouched for it."""
    world, chance = life.world, life.chance
    name = chance.choice(world.registered)
    world.cloned, world.to_trust = world.cloned - {name}, world.to_trust - {name}
    disk, plan = world.disks[name], life.plan()
    if disk.is_address:
        return
    other = Stranger.copy_of(disk, None if disk.under else "model:stranger")
    other.under = disk.under and "another disk"
    del life.host.devices[world.paths[name]]
    is_elsewhere = chance.random() < 0.3
    life.put("elsewhere" if is_elsewhere else world.paths[name], other)
    plan.backings = [(name, "elsewhere")] if is_elsewhere else []
    try:
        async with life.serving(plan) as pool:
            image = pool.images[name]
            if image.backing.device.inner is other and (image.dirty_bytes or not is_elsewhere):
                raise BrokenPromise(f"{name} has taken another disk for its own")
            await checks.content_is_right(life, set(pool.images) - {name})
            life.cut()
    except FusecacheError as refusal:
        if life.pool or not any(each.trust == [name] for each in ways_out(plan, refusal)):
            raise


async def an_old_copy(world, chance):
    """Of all cache devices or of one. The pool has the newest data, or what the user has asked for."""
    copies = [each for each in world.old_copies if each.keys() == world.members.keys()]
    if not copies or world.claims_are_behind:
        return
    copy, one = chance.choice(copies), chance.choice(list(world.members))
    restored = chance.choice((list(copy), [one]))
    trace.debug("an old copy of %s", restored)
    world.strangers = {}  # with a disk's original, from before it was cloned, an old copy would be right
    world.disks |= {name: copy[name].left_by(KILL, 0) for name in restored}
    plan = Plan(list(world.members), [(name, world.paths[name]) for name in world.references])
    if len(restored) < len(copy) and chance.random() < 0.3:
        plan.caches, plan.without = [one], [each for name, each in world.members.items() if name != one]

    async def look(life):
        if plan.discard_dirty:
            return
        # A disk that has been replaced since the copy was taken is a stranger to it.
        present = {name for name, image in life.pool.images.items() if not image.refused}
        for name in sorted(present.intersection(plan.discard_of)):
            await _shows(life, life.pool.images[name], life.world.disks[name], "its dirty data was kept")
        flagged = {*plan.discard_of, *plan.roll_back, *plan.trust}
        await checks.content_is_right(life, present - flagged)
        for name in sorted(flagged & present) if not world.damaged else ():
            await life.pool.images[name].drain()

    async def start(life):
        await _insist(life, plan, look, accepts=lambda plan: len(restored) == len(copy))

    if chance.random() < 0.5:
        life = Life(world, chance)
        life.steps_left = chance.randint(1, 10 + 12 * len(copy))
        world = await life.run(start)
    await Life(world, chance).run(start)


@in_one_life
async def a_member_is_put_to_other_use(life):
    """It is wiped, or given a filesystem, or made another pool. The pool must not take it back."""
    world, chance = life.world, life.chance
    if len(world.members) < 2:
        return
    name = chance.choice(list(world.members))
    other = Stranger.foreign(world.disks[name])
    if chance.random() < 0.7:
        other.medium.pages.clear()
    if chance.random() < 0.3:
        await format_pool([other], bucket_bytes=world.shape.bucket_bytes, token=chance.getrandbits(62))
        other.writes = 0
    life.put(name, other)
    plan = life.plan()
    try:
        async with life.serving(replace(plan, caches=[each for each in plan.caches if each != name])):
            raise BrokenPromise(f"the pool has started without {name}, unasked")
    except FusecacheError:
        pass


async def consent_for_one_image(world, chance):
    """The disk of one is overwritten, and that of another is away or touched. Its data must stay."""
    if len(world.registered) < 2:
        return
    lost, spared = chance.sample(world.registered, 2)
    is_dirty = (await _in_the_log(world, lost))[1]

    async def give_up(life):
        plan = Plan(list(world.members))
        if is_dirty and not world.damaged and chance.random() < 0.6:
            plan.discard_dirty, plan.backings = True, chance.choice(([], [(lost, world.paths[lost])]))
        else:
            plan.discard_of = [lost]
        life.put(world.paths[lost], Stranger.foreign(world.disks[lost]))
        if chance.random() < 0.5:
            del life.host.devices[world.paths[spared]]
        else:
            world.disks[spared].modified += 1
        life.note(f"==== give up with {plan}")
        try:
            if chance.random() < 0.5:
                await recover_pool(life.host, plan)
            else:
                async with life.serving(plan):
                    life.cut()
        except FusecacheError as refusal:
            life.note(f"refused: {refusal}")

    async def look(life):
        life.put(world.paths[lost], Stranger.foreign(world.disks[lost]))
        async with life.serving(Plan(list(world.members), trust=[spared], discard_of=[lost])):
            await checks.content_is_right(life, [spared])
            life.cut()

    await Life(await Life(world, chance, KILL).run(give_up), chance).run(look)


async def a_read_only_cache(world, chance):
    """`recover` brings its data home. The disks then mount without it, or with it if it has recovered."""
    names, is_home = world.registered, False

    async def recover(life):
        nonlocal is_home
        life.note("==== recover from a read-only cache")
        for name in world.members:
            world.disks[name].read_only = True
        if chance.random() < 0.3:
            life.steps_left = chance.randint(1, 12)
        drained, _ = await recover_pool(life.host, Plan(list(world.members)))
        if drained.failures:
            raise BrokenPromise(f"a recovery failed with no fault to blame: {drained.failures}")
        is_home = life.after is None

    async def do_without(life):
        async with life.serving(Plan([], [(name, world.paths[name]) for name in names])):
            await checks.content_is_right(life, names)
            life.cut()

    if not world.damaged:
        world.cold = frozenset(world.references)
        after = await Life(world, chance, POWER_CUT).run(recover)
        await Life(after, chance).run(
            do_without if is_home and chance.random() < 0.5 else checks.check_and_drain
        )


a_lost_cache = in_one_life(checks.a_lost_cache_is_noticed)

AT_ANY_TIME = (another_content, a_lost_cache)
WHEN_CALM = (
    another_content,
    another_identity,
    an_old_copy,
    an_old_copy,
    an_old_copy,
    a_member_is_put_to_other_use,
    consent_for_one_image,
    a_read_only_cache,
)
