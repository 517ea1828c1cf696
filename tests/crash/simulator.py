"""Runs the real engine through a series of lives on model disks, in virtual time. A seed decides all."""

import random
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from unittest.mock import patch
from uuid import UUID

import trio

from fusecache.errors import FusecacheError
from fusecache.store.formatting import format_pool
from tests.crash import causes, changes, checks, faults, mirror, mishaps, moves, workload
from tests.crash.life import Life, trace
from tests.crash.virtual import in_virtual_time
from tests.crash.world import KILL, POWER_CUT, TAKEOVER, Shape, World

CUTS = 40  # in one run
ENDINGS = (POWER_CUT,) * 6 + (TAKEOVER, TAKEOVER, KILL)
PAUSES = (0,) * 16 + (1, 2, 3, 3, 7, 12)
DISCARD_PATIENCES = (None, 1, 1, 0.25)  # shorter than most hangs; the last than a slow disk's queue
CRAMPED_LIMITS = {
    "fusecache.engine.backing.intents.INTENTS_PER_PAGE": 0,
    "fusecache.engine.io.discard.HOLE_STEP_BYTES": (16 << 10, 64 << 10),
    "fusecache.engine.caches.reclaim.COPY_BLOCKS": 3,
    "fusecache.engine.caches.reclaim.LEAST_GATHERED_BLOCKS": 2,
    "fusecache.store.store.VISIT_SLOTS": 2,
    "fusecache.store.lifecycle.MOST_EPOCHS": 2,
    "fusecache.store.log.HURRY_PAGES": 1,
    "fusecache.store.logreader.CHUNK_PAGES": 3,
}


@dataclass(frozen=True)
class Profile:
    live_changes: bool = False
    faults: bool = False
    rot: bool = False
    operator: bool = False
    mirrored: bool = False
    sheltered: bool = False  # one cache device at a time is struck, and nobody may notice


PROFILES = {
    "plain": Profile(),
    "live": Profile(live_changes=True),
    "faults": Profile(faults=True),
    "rot": Profile(rot=True),
    "operator": Profile(operator=True),
    "bad-day": Profile(faults=True, operator=True),
    "all": Profile(live_changes=True, faults=True, operator=True),
    "mirror": Profile(mirrored=True, sheltered=True),
    "mirror-live": Profile(mirrored=True, live_changes=True, rot=True),
    "mirror-all": Profile(mirrored=True, live_changes=True, faults=True, operator=True),
}
MIRRORED = ("mirror", "mirror-all", "mirror-live", "mirror", "mirror")
ROTATION = ("plain", "live", "faults", "operator", "live", "rot", "bad-day", "all", *MIRRORED[:3])


def profile_of(seed, rotation=ROTATION):
    return rotation[seed % len(rotation)]


async def format_caches(world, token=1):
    caches = [world.disks[name] for name in world.members]
    await format_pool(
        caches,
        bucket_bytes=world.shape.bucket_bytes,
        uuid=UUID(int=token),
        token=token,
        mirrored=world.shape.mirrored,
    )


async def check_and_crash(life):
    async with life.serving():
        await checks.after_start(life)
        life.cut()


class Run:
    """`tally` counts the cuts by their kind."""

    def __init__(self, seed, profile=None, cuts=CUTS):
        self.seed, self.cuts = seed, cuts
        self.profile = PROFILES[profile or profile_of(seed)]
        self.chance = random.Random(seed)
        self.shape = Shape.drawn(self.chance, spares=int(self.profile.live_changes))
        if self.profile.mirrored:
            self.shape = replace(self.shape, mirrored=True, caches=max(self.shape.caches, 2), spares=1)
        self.tally = Counter()
        self.life = None

    def run(self):
        with ExitStack() as patches:
            for name, value in CRAMPED_LIMITS.items() if self.shape.cramped else ():
                patches.enter_context(patch(name, value))
            in_virtual_time(self.seed, self._run)
        return self.tally

    async def _run(self):
        chance = self.chance
        world = World.new(self.shape, chance, any_identity=self.profile.operator)
        world.sheltered = self.profile.sheltered
        await format_caches(world)
        if self.profile.operator:
            await mishaps.a_member_is_put_to_other_use(world.left_by(KILL, 0), chance)
        while self.tally["cuts"] < self.cuts:
            life = self.life = Life(world, chance, chance.choice(ENDINGS))
            world = await life.run(self._live)
            self.tally.update({"cuts": 1, world.ending: 1, "during recovery": int(not life.in_use)})
            for other in life.other_ends[: self.cuts - self.tally["cuts"]]:
                await self._lose_a_device(other)
                await Life(other, chance).run(check_and_crash)
                self.tally.update(("cuts", other.ending))
            await self._lose_a_device(world)
            if world.ending != TAKEOVER and not world.sheltered:
                await self._between_lives(world)
        await Life(world.left_by(KILL, 0), chance).run(checks.check_and_drain)

    async def _lose_a_device(self, world):
        if world.sheltered and world.started:
            self.tally["with a device lost or damaged"] += await mirror.try_losses(world, self.chance)

    async def _between_lives(self, world):
        chance, has_operator = self.chance, self.profile.operator and world.is_calm
        if chance.random() < (0.3 if has_operator else 0.12):
            mishap = chance.choice(
                mishaps.WHEN_CALM if has_operator and chance.random() < 0.8 else mishaps.AT_ANY_TIME
            )
            trace.debug("**** a mishap: %s", mishap.__name__)
            await mishap(world.left_by(KILL, 0), chance)
            trace.debug("**** back from the mishap")
        if has_operator:
            if chance.random() < 0.5:
                world.keep_as_old(world.copy_caches(chance.getrandbits(32)))
            if move := moves.make_one(world, chance):
                world.has_moved = True
                trace.debug("**** %s", move)

    async def _live(self, life):
        chance, world = self.chance, life.world
        if chance.random() < 0.25:
            life.steps_left = chance.randint(1, 4 + 6 * len(world.members))
        if self.profile.faults and chance.random() < 0.6:
            faults.allow_dropped_writes(life)
        life.discard_patience = chance.choice(DISCARD_PATIENCES)
        if self.profile.faults and world.started and chance.random() < 0.1:
            faults.hinder_start(life)
        if world.sheltered and world.started and chance.random() < (0.4 if world.lame else 0.1):
            mirror.hinder_start(life)
        if self.profile.operator and world.started and chance.random() < 0.05:
            moves.block_the_state_directory(life)
        try:
            async with life.serving() as pool:
                life.replaceable = True
                copy = await self._serve(life)
                life.note("stopping")
                flushes = {name: world.references[name].begin_flush() for name in pool.images}
        except FusecacheError:
            if life.pool or not causes.may_refuse_a_start(life):
                raise
        life.replaceable = False
        if life.has_stopped:
            checks.verdict_is_true(life, flushes)
            if copy and not world.troubled:
                world.keep_as_old(copy)

    async def _serve(self, life):
        """Returns a copy of the running cache, if the operator has taken one."""
        chance, copy = self.chance, None
        await checks.after_start(life)
        if self.profile.rot and chance.random() < 0.4:
            faults.rot(life)
        if life.world.lame and chance.random() < 0.3:
            await mirror.mend(life)
        life.steps_left = 1 + int(chance.expovariate(1 / chance.choice((15, 50, 120))))
        life.other_end_at = chance.randrange(life.steps_left) + 1
        if self.profile.operator and chance.random() < 0.25:
            life.means_to_stop, life.steps_left = True, life.steps_left + 80
            copy = life.world.copy_caches(chance.getrandbits(32))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(life.warmth.watch, life.pool)
            while await self._burst(life, nursery):
                pass
            if life.means_to_stop and chance.random() < 0.6:
                await moves.hand_back(life)
            nursery.cancel_scope.cancel()
        return copy

    async def _burst(self, life, background):
        """Some clients, perhaps a change and a fault, and a pause. False if the pool is to be stopped."""
        chance, profile = self.chance, self.profile
        if profile.faults and chance.random() < 0.3:
            background.start_soon(faults.strike, life, life.world.shape.step_seconds * chance.randrange(8))
        if profile.sheltered and chance.random() < 0.12:
            life.pending_strikes += 1
            background.start_soon(mirror.strike, life, life.world.shape.step_seconds * chance.randrange(8))
        if profile.operator and chance.random() < 0.04:
            background.start_soon(moves.replug, life, not (profile.faults or profile.live_changes))
        async with trio.open_nursery() as nursery:
            for _ in range(chance.choice((1, 2, 3, 5))):
                nursery.start_soon(workload.client, life, chance.randint(1, 5), chance.choice((0, 0.25, 0.7)))
            if chance.random() < 0.6:
                live = profile.live_changes and chance.random() < 0.6
                nursery.start_soon(
                    changes.make, life, chance.choice(changes.LIVE if live else changes.EVERYDAY)
                )
            if profile.mirrored and chance.random() < 0.1:
                nursery.start_soon(changes.make, life, chance.choice(mirror.changes_for(life)))
            if life.world.lame and chance.random() < 0.4:
                nursery.start_soon(mirror.mend, life)
        if pause := chance.choice(PAUSES):
            await trio.sleep(pause + chance.randrange(64) / 64)
            if chance.random() < 0.3:
                life.cut()
        if life.world.troubled and chance.random() < 0.25:
            await faults.end_all(life)
        life.step("")
        return chance.random() > (0.7 if life.means_to_stop else 0.03)
