"""One server's life, from its start to the cut that ends it."""

import logging
import math
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import replace

import trio

from fusecache.devices.core import Op
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.crash.advice import ways_out
from tests.crash.causes import may_refuse_a_start
from tests.crash.reference import BrokenPromise
from tests.crash.warmth import Warmth
from tests.crash.world import KILL, POWER_CUT, TAKEOVER, Stranger

trace = logging.getLogger("crash")

LONGEST_LIFE_SECONDS = 3000
NO_MEMBER = "cache15"  # any --without lets a start pass over a named device that has left the pool


class Life:
    """A *step* is an instant at which the power may go: a device write or flush, a claim, a finished request.

    A cut copies the world, so the dying engine is left with disks that nobody will look at again.
    """

    def __init__(self, world, chance, ending=POWER_CUT):
        self.world, self.chance, self.ending = world, chance, ending
        self.began, self.steps_left = trio.current_time(), math.inf
        self.replaceable = (
            world.ending == TAKEOVER
        )  # only while the mount is up does another server take over
        self.other_end_at, self.other_ends = None, []  # a power cut on the way, in a world that branches off
        self.on_write = None
        self.after = None  # the world after the cut
        self.pool = None
        self.in_use = {}  # name: requests under way, for the images that clients may use
        self.mode_changes = self.pending_strikes = 0
        self.drops_writes = False  # whether its faults may
        self.discard_patience = None
        self.refused_discards = Counter()  # by image, those that are still at work
        self.warmth = Warmth(world)
        self.host = world.boot(chance)
        self.host.on_claim = self._claimed
        for disk in world.disks.values():
            disk.on_change = lambda io, disk=disk: self._changed(disk, io)
        self.means_to_stop = self.has_stopped = False
        self._strangers = list(world.strangers.values())
        self._writes = 0
        self._scope = trio.CancelScope()
        world.handed_back = frozenset()

    def put(self, path, disk):
        self.host.devices[path] = disk
        if disk.under:
            self.host.under[disk] = disk.under
        if isinstance(disk, Stranger):
            self._strangers.append(disk)
        else:
            disk.on_change = lambda io: self._changed(disk, io)

    def note(self, text):
        if self.after is None:
            trace.debug(text)

    def _changed(self, disk, io):
        if io.op != Op.FLUSH:
            self.warmth.note_write(disk.name, io.offset, io.length)
            self._wrote()
        self.step(trace.isEnabledFor(logging.DEBUG) and f"    {disk.name} {io.op!r} {io.offset}+{io.length}")

    def _wrote(self):
        self._writes += 1
        if self.on_write:
            self.on_write()

    def _claimed(self, text):
        self._wrote()
        self.step(text)

    def step(self, text):
        if text:
            self.note(text)
        if self.steps_left == self.other_end_at and self.after is None:
            self.other_ends.append(self.left_by(POWER_CUT))
        self.steps_left -= 1
        if self.steps_left <= 0:
            self.cut()

    def left_by(self, ending):
        after = self.world.left_by(ending, self.chance.getrandbits(32))
        after.warm = self.warmth.promised(self.pool, self.has_stopped)
        return after

    def cut(self):
        if self.after is None:
            # A stated limit: no successor learns of a backing device's failed flush that nobody has seen.
            failures = [self.world.disks[name].flush_failed_at for name in self.world.references]
            if not self.replaceable or self.world.has_moved or trio.current_time() in failures:
                self.rule_out_takeover()
            self.note(f"---- {self.ending}")
            self.after = self.left_by(self.ending)
            self._scope.cancel()

    def rule_out_takeover(self):
        self.ending = KILL if self.ending == TAKEOVER else self.ending

    @contextmanager
    def changing(self, subject, value):
        """A start may find the old value or the new one until the change has returned."""
        facts = self.world.facts
        if subject in facts:
            facts[subject] = facts[subject] | {value}
        yield
        if not self.world.troubled and (subject[0] == "registered" or not self.world.cacheless):
            facts[subject] = {value}

    def note_frozen_samples(self):
        """A stated limit: the claim on a failed cache goes out of date if it cannot be rewritten."""
        world = self.world
        if self.host.refuses_claims == "all" and any(each.trust == "dirty" for each in world.claims.values()):
            world.cloned = frozenset(world.references)

    def plan(self):
        """What a user would type, who may or may not think that a change under way was made."""
        world, chance = self.world, self.chance
        # A failed cache that has been removed cannot be told so, and is refused if it is named again.
        if world.moving in world.members and any(
            claim.pool == 0 and claim.trust == "nothing" for claim in world.claims.values()
        ):
            world.forsaken |= {world.moving}
        caches = [name for name in world.members if name not in {world.moving, *world.forsaken}]
        if world.moving and world.moving not in world.forsaken and (not caches or chance.random() < 0.5):
            caches.append(world.moving)
        chance.shuffle(caches)
        if not world.started:
            names = [f"d{number}" for number in range(world.shape.backings)]
            settings = {"cutoff_writeback": 70, "cutoff_writeback_sync": 90}
            return Plan(caches, [(name, name) for name in names], {"cache_mode": "writeback"}, settings)
        named = world.ending != TAKEOVER and (world.cacheless or chance.random() < 0.2)
        names = [name for name in world.registered if named or name in world.to_name]
        trusted = sorted(world.to_trust.intersection(world.registered))
        plan = Plan(caches, [(name, world.paths[name]) for name in names], trust=trusted)
        if world.lame and world.ending != TAKEOVER:
            plan.without, plan.degraded = list(world.to_do_without), chance.random() < 0.3
            world.to_do_without = (
                (world.members.get(world.lame, NO_MEMBER),) if plan.degraded else plan.without
            )
        return plan

    async def _start(self, stack, plan):
        self.note(f"==== start with {plan}")
        writes = self._writes
        try:
            return await stack.enter_async_context(open_pool(self.host, plan))
        except FusecacheError as refusal:
            self.note(f"refused: {refusal}")
            if self._writes != writes and not may_refuse_a_start(self):
                raise BrokenPromise(f"a start has written, and was then refused: {refusal}") from refusal
            if self.world.lame and (spared := self._without_the_lame_one(plan, refusal)):
                return await self._start(stack, spared)
            vouching = [each for each in ways_out(plan, refusal) if each.trust != plan.trust]
            if not (vouching and self.world.cloned.issuperset(vouching[0].trust)):
                raise
        return await self._start(stack, vouching[0])

    def _without_the_lame_one(self, plan, refusal):
        """A mirror's start may ask for this one flag. A takeover has nobody to ask."""
        world, name = self.world, self.world.members.get(self.world.lame)
        if world.ending == TAKEOVER or set(plan.without) - {NO_MEMBER}:
            return None
        flags = [each.without for each in ways_out(replace(plan, without=[]), refusal) if each.without]
        if not flags and world.lame in str(refusal):  # it is named, and no longer belongs to the pool
            flags = [[name or NO_MEMBER]]
        if len(flags) == 1 and len(flags[0]) == 1 and name in (None, *flags[0]) and flags[0] != plan.without:
            world.to_do_without = tuple(flags[0])
            return replace(plan, without=flags[0])
        return None

    @asynccontextmanager
    async def serving(self, plan=None):
        """The operator vouches for a copy of a disk if asked to. Any other refusal is raised."""
        async with AsyncExitStack() as stack:
            self.pool = await self._start(stack, plan or self.plan())
            yield self.pool
        self.has_stopped = True

    async def run(self, script):
        """Runs `script(life)` until the cut, at its end if not before. Returns the world after."""
        with self._scope, trio.move_on_after(LONGEST_LIFE_SECONDS) as patience:
            try:
                await script(self)
            except* (FusecacheError, OSError, BrokenPromise):
                if self.after is None:
                    raise
        if patience.cancelled_caught:
            raise BrokenPromise(f"something has hung for {LONGEST_LIFE_SECONDS} s")
        for stranger in self._strangers:
            if stranger.writes or stranger.zeroes:
                raise BrokenPromise(f"another disk, at {stranger.location}, has been written to")
        self.cut()
        return self.after
