"""Runs the real engine through a series of lives on model disks, in virtual time. A seed decides all."""

import random
from collections import Counter
from dataclasses import dataclass
from uuid import UUID

import trio

from fusecache.store.formatting import format_pool
from tests.crash import changes, checks, faults, workload
from tests.crash.life import Life
from tests.crash.virtual import in_virtual_time
from tests.crash.world import KILL, POWER_CUT, TAKEOVER, Shape, World

LIVES = 25
ENDINGS = (POWER_CUT,) * 6 + (TAKEOVER, TAKEOVER, KILL)
PAUSES = (0,) * 16 + (1, 2, 3, 3, 7, 12)


@dataclass(frozen=True)
class Profile:
    live_changes: bool = False
    faults: bool = False
    rot: bool = False


PROFILES = {
    "plain": Profile(),
    "live": Profile(live_changes=True),
    "faults": Profile(faults=True),
    "rot": Profile(rot=True),
    "all": Profile(live_changes=True, faults=True),
}
ROTATION = ("plain", "live", "faults", "plain", "live", "rot", "faults", "all")


def profile_of(seed):
    return ROTATION[seed % len(ROTATION)]


async def format_caches(world, token=1):
    caches = [world.disks[name] for name in world.members]
    await format_pool(caches, bucket_bytes=world.shape.bucket_bytes, uuid=UUID(int=token), token=token)


async def check_and_drain(life):
    async with life.serving():
        await checks.after_start(life)
        await checks.drain_and_compare(life)


class Run:
    """`tally` counts the cuts by their kind, and the work between them."""

    def __init__(self, seed, profile=None, lives=LIVES):
        self.seed, self.lives = seed, lives
        self.profile = PROFILES[profile or profile_of(seed)]
        self.chance = random.Random(seed)
        self.tally = Counter()

    def run(self):
        in_virtual_time(self.seed, self._run)
        return self.tally

    async def _run(self):
        chance = self.chance
        world = World.new(Shape.drawn(chance, spares=int(self.profile.live_changes)), chance)
        await format_caches(world)
        for _ in range(self.lives):
            life = Life(world, chance, chance.choice(ENDINGS) if world.started else POWER_CUT)
            world = await life.run(self._live)
            self.tally.update({"cuts": 1, world.ending: 1, "during recovery": not life.in_use})
            if world.ending != TAKEOVER and chance.random() < 0.08:
                check = chance.choice((checks.another_disk_is_left_alone, checks.a_lost_cache_is_noticed))
                await Life(world.left_by(KILL, 0), chance).run(check)
        await Life(world.left_by(KILL, 0), chance).run(check_and_drain)

    async def _live(self, life):
        chance, world = self.chance, life.world
        if world.ending != TAKEOVER and not world.started or chance.random() < 0.2:
            life.steps_left = chance.randint(1, 6 + 8 * len(world.members)) if chance.random() < 0.8 else 99
        if world.ending != TAKEOVER:
            # Only a server that has served is taken over.
            ending, life.ending = life.ending, KILL if life.ending == TAKEOVER else life.ending
        else:
            ending = life.ending
        async with life.serving() as pool:
            life.ending = ending
            await checks.after_start(life)
            if self.profile.rot and chance.random() < 0.4:
                faults.rot(life)
            life.steps_left = 1 + int(chance.expovariate(1 / chance.choice((15, 50, 120))))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(life.warmth.watch, pool)
                while await self._burst(life, nursery):
                    pass
                nursery.cancel_scope.cancel()
            life.rule_out_takeover()
            life.note("stopping")
            flushes = {
                each: each.begin_flush() for name, each in world.references.items() if name in pool.images
            }
        if not world.troubled:
            for reference, began in flushes.items():
                reference.end_flush(began)

    async def _burst(self, life, background):
        """Some clients, perhaps a change and a fault, and a pause. False if the pool is to be stopped."""
        chance, profile = self.chance, self.profile
        if profile.faults and chance.random() < 0.3:
            background.start_soon(faults.strike, life, life.world.shape.step_seconds * chance.randrange(8))
        async with trio.open_nursery() as nursery:
            for _ in range(chance.choice((1, 2, 3, 5))):
                nursery.start_soon(workload.client, life, chance.randint(1, 5), chance.choice((0, 0.25, 0.7)))
            if chance.random() < 0.6:
                live = profile.live_changes and chance.random() < 0.6
                nursery.start_soon(
                    changes.make, life, chance.choice(changes.LIVE if live else changes.EVERYDAY)
                )
        if pause := chance.choice(PAUSES):
            await trio.sleep(pause + chance.randrange(64) / 64)
            if chance.random() < 0.3:
                life.cut()
        life.step("")
        return chance.random() > 0.03
