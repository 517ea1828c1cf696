"""A simulated machine: its disks, its state directory, and what its user knows."""

import copy
import errno
import math
import mmap
import os
import random
from dataclasses import dataclass, field

import trio

from fusecache.devices.core import Op
from fusecache.devices.medium import Medium
from fusecache.devices.model import ModelDevice
from fusecache.engine.host.handover import HANDOVER_BYTES
from fusecache.engine.host.modelhost import ModelHost
from fusecache.store.geometry import device_bytes_for
from tests.crash.reference import SECTOR, Reference, sectors_of, stamped

KIB, MIB = 1 << 10, 1 << 20
BLOCK = 4096
FOREIGN_BLOCK = b"another disk    " * (BLOCK // 16)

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
    under = None  # the disk under its filesystem, by which it differs from one with a cloned identity

    def __init__(self, size_bytes, *, name, **options):
        super().__init__(size_bytes, name=name, **options)
        self.name = name

    @property
    def is_address(self):
        return self.identity.startswith("path:")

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
        twin = Disk(self.actual_bytes, name=self.name, seed=seed, tells_modified=self.tells_modified)
        twin.medium, twin.modified = self.medium.copy(), self.modified
        twin.identity, twin.under = self.identity, self.under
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


class Stranger(Disk):
    """A disk that the pool must never write to."""

    @classmethod
    def copy_of(cls, disk, identity=None):
        stranger = cls(disk.actual_bytes, name="stranger", tells_modified=False)
        stranger.identity, stranger.under, stranger.medium = (
            identity or disk.identity,
            disk.under,
            disk.medium.copy(),
        )
        return stranger

    @classmethod
    def foreign(cls, disk):
        """It has that one's identity and size, and differs in every block."""
        stranger = cls.copy_of(disk)
        stranger.medium = Medium()
        stranger.medium.pages = dict.fromkeys(range(-(-disk.actual_bytes // BLOCK)), FOREIGN_BLOCK)
        return stranger


class Host(ModelHost):
    refuses_claims = None  # "new" ones, or "all"
    on_claim = None
    claim_seconds = 1 / 64

    def reboot(self):
        """The world owns the memory that outlives a server."""

    async def write_claim(self, identity, claim):
        await trio.sleep(self.claim_seconds)
        if self.refuses_claims == "all" or (self.refuses_claims and identity not in self.claims):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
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
    mirrored: bool = False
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
    may_be_replaced: frozenset = frozenset()  # members of a mirror that were struck as another device came
    warm: dict = field(default_factory=dict)  # name: the clean blocks that a start must find
    troubled: bool = False  # a fault has struck this mount; `causes` says what that excuses
    vouched_at: dict = field(default_factory=dict)  # name: when no write was last in doubt
    damaged: frozenset = frozenset()  # (name, block) of dirty blocks that have rotted
    maimed: bool = False  # a cache device was given up with dirty data on it
    log_rotted_on: str | None = None
    started: bool = False
    cacheless: bool = False  # the pool has no cache device, or is getting its first or losing its last
    tag: int = 0
    backups: dict = field(default_factory=dict)  # name: the modification time and content at the last start
    # Of a mirrored pool in which only one cache device at a time is struck; see mirror.py.
    sheltered: bool = False
    lame: str | None = None
    strikes: int = 0
    garbled: bool = False  # the lame device, unnoticed perhaps
    to_do_without: tuple = ()  # the operator has begun to start without it
    # What the operator has done. Worlds share these values, so each is replaced and never changed.
    paths: dict = field(default_factory=dict)  # name: where the backing device is now
    strangers: dict = field(default_factory=dict)  # by path
    to_name: frozenset = frozenset()  # the images that a start cannot find by itself
    to_trust: frozenset = frozenset()  # those whose place a copy has taken
    cloned: frozenset = frozenset()  # those for which a start may ask for --trust-backing
    cold: frozenset = frozenset()  # those whose clean blocks a start may drop
    handed_back: frozenset = frozenset()  # by the last life
    has_moved: bool = False  # and no start has taken note yet
    old_copies: tuple = ()  # each has the cache devices by name, as they were before a start or a stop
    claims_are_behind: bool = False
    claims_have_failed: bool = False  # under this mount

    @classmethod
    def new(cls, shape, chance, any_identity=False):
        world = cls(shape)
        for number in range(shape.caches + shape.spares):
            buckets = max(16, shape.data_buckets - 4 * number) + chance.randrange(4)
            size = device_bytes_for(buckets, shape.bucket_bytes)
            world.disks[f"c{number}"] = Disk(size, name=f"c{number}")
        for number in range(shape.backings + shape.spares):
            world._add_backing(f"d{number}", chance)
            if any_identity:
                world._draw_identity(f"d{number}", chance)
        world.members = {f"c{number}": f"cache{number}" for number in range(shape.caches)}
        return world

    def _draw_identity(self, name, chance):
        disk, kind = self.disks[name], chance.randrange(4)
        if kind == 0:
            disk.identity = f"path:{name}"
        elif kind == 1:
            disk.identity, disk.under = "model:cloned", f"the disk of {name}"

    def _add_backing(self, name, chance):
        size = 5 * MIB + chance.choice((0, 0, 3 * SECTOR, 1234))
        reach = self.shape.island_blocks * BLOCK // self.shape.backings // BLOCK * BLOCK + BLOCK
        islands = [(0, reach), (2 * MIB - reach, 2 * MIB + reach), (5 * MIB - reach, 5 * MIB + 3 * BLOCK)]
        disk = self.disks[name] = Disk(size, name=name, tells_modified=chance.random() < 0.5)
        self.paths[name], content = name, {}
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

    @property
    def registered(self):
        return [name for name in self.references if self.facts.get(("registered", name)) == {True}]

    @property
    def is_calm(self):
        """Between two mounts, with no change of the devices half done."""
        is_changing = self.moving or self.cacheless or self.has_moved or self.ending == TAKEOVER
        return bool(self.started and self.registered and not is_changing)

    def copy_caches(self, seed):
        return {name: self.disks[name].left_by(KILL, seed) for name in self.members}

    def keep_as_old(self, copy):
        self.old_copies = (*self.old_copies[-2:], copy)

    def learn_members(self, pool):
        self.members = {cache.location: cache.name for cache in pool.caches}
        self.moving, self.forsaken, self.cacheless = None, frozenset(), not self.members
        self.may_be_replaced = frozenset()

    def spans(self, name, size):
        """(offset, length) of each island, within so many bytes."""
        return [(start, min(end, size) - start) for start, end in self.islands[name]]

    def left_by(self, ending, seed):
        """The machine as it would be if the server ended now. Nothing that this one does later reaches it."""
        after, chance = copy.copy(self), random.Random(seed)
        after.ending, after.troubled = ending, self.troubled and ending == TAKEOVER
        after.claims_have_failed = self.claims_have_failed and ending == TAKEOVER
        if self.shape.mirrored and self.moving and self.moving not in self.members:
            after.may_be_replaced |= {name for name in self.members if self.disks[name].hurt_since(-math.inf)}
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

    def twin(self):
        """Between two lives: a world that will start as this one does."""
        twin = self.left_by(TAKEOVER, 0)
        twin.ending = self.ending
        return twin

    def boot(self, chance):
        for name, disk in self.disks.items():
            slowness = self.shape.disk_slowness if name in self.references else 1
            # With no step, a cache device ends each transfer at once, as a file in memory may.
            seconds = (self.shape.step_seconds or (name in self.references) / 64) * slowness
            disk.timing = Steps(seconds, chance) if seconds else None
        devices = self.strangers | {self.paths.get(name, name): disk for name, disk in self.disks.items()}
        for path, disk in devices.items():
            disk.identity = f"path:{path}" if disk.is_address else disk.identity
        host = Host(devices)
        host.under = {disk: disk.under for disk in devices.values() if disk.under}
        if self.handover is None:
            self.handover = mmap.mmap(-1, HANDOVER_BYTES, mmap.MAP_PRIVATE)
        host.handover, host.claims = memoryview(self.handover), self.claims
        return host
