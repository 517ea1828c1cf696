"""A simulated machine: its disks, its state directory, and what its user knows."""

import copy
import math
import mmap
import random
from dataclasses import dataclass, field

import trio

from fusecache.devices.core import Op
from fusecache.devices.model import ModelDevice
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.engine.host.modelhost import ModelHost
from fusecache.store.geometry import device_bytes_for
from tests.crash.reference import SECTOR, Reference, sectors_of, stamped

KIB, MIB = 1 << 10, 1 << 20
BLOCK = 4096

# How a life ends. After a kill the devices keep their unflushed writes, and after a takeover the memory too.
POWER_CUT, KILL, TAKEOVER = "power cut", "kill", "takeover"


class Steps:
    """Transfers take whole steps of time, so they often end together, or with one of the engine's timers."""

    LENGTHS = (0, 0, 1, 1, 1, 2, 2, 5)

    def __init__(self, seconds, chance):
        self.seconds, self._chance = seconds, chance

    def finish_time(self, io, now, size_bytes):
        return now + self.seconds * self.LENGTHS[self._chance.getrandbits(3)]


class Disk(ModelDevice):
    """Knows when a fault last made itself felt."""

    flush_failed_at = hurt_at = None
    has_dropped_writes = False

    def _fault(self, io, covered):
        if error := super()._fault(io, covered):
            self.hurt_at = trio.current_time()
            if io.op == Op.FLUSH:
                self.flush_failed_at, self.has_dropped_writes = self.hurt_at, True
        return error

    def hurt_since(self, when):
        return (
            not self.present or self._hung is not None or (self.hurt_at is not None and self.hurt_at >= when)
        )

    def _note_the_end_of_a_fault(self):
        if self.hurt_since(math.inf):
            self.hurt_at = trio.current_time()

    def release(self):
        self._note_the_end_of_a_fault()
        super().release()

    def come_back(self):
        self._note_the_end_of_a_fault()
        super().come_back()

    def left_by(self, ending, seed):
        """A healthy twin, as this disk would be if the server ended now."""
        twin = Disk(self.actual_bytes, name=self.location, seed=seed, tells_modified=self.tells_modified)
        twin.medium, twin.modified = self.medium.copy(), self.modified
        for io in self._in_flight:
            if io.op in (Op.WRITE, Op.ZERO) and (ending == POWER_CUT or twin._random.random() < 0.7):
                twin._change(io)
        if ending == TAKEOVER:
            twin.hurt_at = trio.current_time() if self.hurt_since(math.inf) else self.hurt_at
            twin.has_dropped_writes = self.has_dropped_writes
        if ending == POWER_CUT:
            twin._shred() if twin._random.random() < 0.3 else twin.power_cut()
        return twin

    def _shred(self):
        """A power cut that tosses a coin for each unflushed sector."""
        newest = self.medium.pages.copy()
        self.power_cut(survival=0)
        for number, new in newest.items():
            if (old := self.medium.pages.get(number, bytes(BLOCK))) is not new:
                sides = [(self._random.choice((old, new)), at) for at in range(0, BLOCK, SECTOR)]
                self.medium.pages[number] = b"".join([side[at : at + SECTOR] for side, at in sides])

    def durable(self):
        """A twin with only what no power cut could take away."""
        twin = self.copy()
        twin.power_cut(survival=0)
        return twin


class Host(ModelHost):
    on_claim = None
    claim_seconds = 1 / 64

    def reboot(self):
        """The world owns the memory that outlives a server."""

    async def write_claim(self, identity, claim):
        await trio.sleep(self.claim_seconds)
        self.claims[identity] = claim
        if self.on_claim:
            self.on_claim(f"{identity} {claim}")


@dataclass(frozen=True)
class Shape:
    """The first `caches` and `backings` are in the pool from the start; `spares` of each are not."""

    caches: int = 1
    backings: int = 1
    spares: int = 0
    bucket_bytes: int = 16 * KIB
    data_buckets: int = 40
    island_blocks: int = 48
    step_seconds: float = 1 / 64
    disk_slowness: int = 1
    cramped: bool = False  # the engine's limits are so low that this small pool meets them

    @classmethod
    def drawn(cls, chance, spares):
        bucket_bytes, data_buckets = chance.choice(
            [(16 * KIB, 24), (16 * KIB, 48), (32 * KIB, 24), (64 * KIB, 20)]
        )
        return cls(
            caches=chance.choice((1, 1, 2, 3)),
            backings=chance.choice((1, 1, 2, 3)),
            spares=spares,
            bucket_bytes=bucket_bytes,
            data_buckets=data_buckets,
            island_blocks=chance.choice((4, 16, 48)),
            step_seconds=chance.choice((0, 1 / 1024, 1 / 64, 1 / 64, 1 / 64)),
            disk_slowness=chance.choice((1, 4)),
            cramped=chance.random() < 0.3,
        )


@dataclass
class World:
    """Backing device `dN` is the image `dN`. Its data lies on a few islands, far apart, in a sea of zeros."""

    shape: Shape
    disks: dict = field(default_factory=dict)
    islands: dict = field(default_factory=dict)  # name: [(start, end)]; the last reaches past the disk's end
    references: dict = field(default_factory=dict)
    claims: dict = field(default_factory=dict)
    handover: mmap.mmap | bytearray | None = None
    ending: str = POWER_CUT  # of the last life
    # What a start may find, by subject: one value, or two while a change is under way.
    facts: dict = field(default_factory=dict)
    members: dict = field(default_factory=dict)  # the pool's cache devices, each with its name there
    moving: str | None = None  # the cache device that is being added or removed
    # Failed cache devices, which leave with the last that works, and stay as they are.
    forsaken: frozenset = frozenset()
    warm: dict = field(default_factory=dict)  # name: the clean blocks that a start must find
    troubled: bool = False  # a fault has struck this mount; `causes` says what that excuses
    vouched_at: dict = field(default_factory=dict)  # name: when no write was last in doubt
    damaged: frozenset = frozenset()  # (name, block) of dirty blocks that have rotted
    maimed: bool = False  # a cache device was given up with dirty data on it
    log_rotted_on: str | None = None
    started: bool = False
    cacheless: bool = False  # the pool has no cache device, or is getting its first or losing its last
    tag: int = 0

    @classmethod
    def new(cls, shape, chance):
        world = cls(shape)
        for number in range(shape.caches + shape.spares):
            buckets = max(16, shape.data_buckets - 4 * number) + chance.randrange(4)
            size = device_bytes_for(buckets, shape.bucket_bytes)
            world.disks[f"c{number}"] = Disk(size, name=f"c{number}")
        for number in range(shape.backings + shape.spares):
            world._add_backing(f"d{number}", chance)
        world.members = {f"c{number}": f"cache{number}" for number in range(shape.caches)}
        return world

    def _add_backing(self, name, chance):
        size = 5 * MIB + chance.choice((0, 0, 3 * SECTOR, 1234))
        reach = self.shape.island_blocks * BLOCK // self.shape.backings // BLOCK * BLOCK + BLOCK
        islands = [(0, reach), (2 * MIB - reach, 2 * MIB + reach), (5 * MIB - reach, 5 * MIB + 3 * BLOCK)]
        disk = self.disks[name] = Disk(size, name=name, tells_modified=chance.random() < 0.5)
        content = {}
        for start, end in islands:
            data = stamped(int(name[1:]), sectors_of(start, end - start))[: size - start]
            disk.poke(start, data)
            for sector in sectors_of(start, end - start):
                at = sector * SECTOR - start
                content[sector] = data[at : at + SECTOR].ljust(SECTOR, b"\0")
        self.islands[name], self.references[name], self.tag = islands, Reference(name, content), 100

    @property
    def caches(self):
        return [name for name in self.disks if name not in self.references]

    def learn_members(self, pool):
        self.members = {cache.location: cache.name for cache in pool.caches}
        self.moving, self.forsaken, self.cacheless = None, frozenset(), not self.members

    def spans(self, name, size):
        """(offset, length) of each island, within so many bytes."""
        return [(start, min(end, size) - start) for start, end in self.islands[name]]

    def left_by(self, ending, seed):
        """The machine as it would be if the server ended now. Nothing that this one does later reaches it."""
        after, chance = copy.copy(self), random.Random(seed)
        after.ending, after.troubled = ending, self.troubled and ending == TAKEOVER
        after.disks = {
            name: disk.left_by(ending, chance.getrandbits(32)) for name, disk in self.disks.items()
        }
        after.references = {
            name: reference.after_crash(keeps_acknowledged=ending == TAKEOVER)
            for name, reference in self.references.items()
        }
        after.handover = bytearray(self.handover) if ending == TAKEOVER and self.handover else None
        after.claims, after.facts, after.vouched_at = (
            dict(self.claims),
            dict(self.facts),
            dict(self.vouched_at),
        )
        return after

    def boot(self, chance):
        for name, disk in self.disks.items():
            slowness = self.shape.disk_slowness if name in self.references else 1
            # With no step, a cache device ends each transfer at once, as a file in memory may.
            seconds = (self.shape.step_seconds or (name in self.references) / 64) * slowness
            disk.timing = Steps(seconds, chance) if seconds else None
        host = Host(self.disks)
        if self.handover is None:
            self.handover = mmap.mmap(-1, HANDOVER_BYTES, mmap.MAP_PRIVATE)
        host.handover, host.claims = memoryview(self.handover), self.claims
        return host
