"""One server's life, from its start to the cut that ends it."""

import logging
import math
from collections import Counter
from contextlib import asynccontextmanager, contextmanager

import trio

from fusecache.devices.core import Op
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.errors import FusecacheError
from tests.crash.reference import BrokenPromise
from tests.crash.warmth import Warmth
from tests.crash.world import KILL, POWER_CUT, TAKEOVER

trace = logging.getLogger("crash")

LONGEST_LIFE_SECONDS = 3000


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
        self.mode_changes = 0
        self.drops_writes = False  # whether its faults may
        self.discard_patience = None
        self.refused_discards = Counter()  # by image, those that are still at work
        self.warmth = Warmth(world)
        self.host = world.boot(chance)
        self.host.on_claim = self._claimed
        for disk in world.disks.values():
            disk.on_change = lambda io, disk=disk: self._changed(disk, io)
        self._scope = trio.CancelScope()

    def note(self, text):
        if self.after is None:
            trace.debug(text)

    def _changed(self, disk, io):
        if io.op != Op.FLUSH:
            self.warmth.note_write(disk.location, io.offset, io.length)
            if self.on_write:
                self.on_write()
        self.step(
            trace.isEnabledFor(logging.DEBUG) and f"    {disk.location} {io.op!r} {io.offset}+{io.length}"
        )

    def _claimed(self, text):
        if self.on_write:
            self.on_write()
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
        after.warm = self.warmth.promised(self.pool)
        return after

    def cut(self):
        if self.after is None:
            # A stated limit: no successor learns of a backing device's failed flush that nobody has seen.
            failures = [self.world.disks[name].flush_failed_at for name in self.world.references]
            if not self.replaceable or trio.current_time() in failures:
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

    def plan(self):
        """What a user would type, who may or may not think that a change under way was made."""
        world, chance = self.world, self.chance
        caches = [name for name in world.members if name not in {world.moving, *world.forsaken}]
        # A failed cache that has been removed cannot be told so, and is refused if it is named again.
        is_gone = world.moving in world.members and any(
            claim.pool == 0 and claim.trust == "nothing" for claim in world.claims.values()
        )
        if world.moving and not is_gone and (not caches or chance.random() < 0.5):
            caches.append(world.moving)
        chance.shuffle(caches)
        if not world.started:
            names = [f"d{number}" for number in range(world.shape.backings)]
            settings = {"cutoff_writeback": 70, "cutoff_writeback_sync": 90}
            return Plan(caches, [(name, name) for name in names], {"cache_mode": "writeback"}, settings)
        known = [name for name in world.references if world.facts.get(("registered", name)) == {True}]
        named = world.ending != TAKEOVER and (world.cacheless or chance.random() < 0.2)
        return Plan(caches, [(name, name) for name in known] if named else [])

    @asynccontextmanager
    async def serving(self, plan=None):
        plan = plan or self.plan()
        self.note(f"==== start with {plan}")
        async with open_pool(self.host, plan) as self.pool:
            yield self.pool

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
        self.cut()
        return self.after
