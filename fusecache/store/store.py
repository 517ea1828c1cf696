"""A pool's cache devices, with the index of what they hold and the log that makes it durable."""

import errno
import logging
import os
from collections.abc import Awaitable, Callable

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.errors import FusecacheError
from fusecache.memory import memory_limit
from fusecache.policy.base import Policy
from fusecache.store import geometry, twins
from fusecache.store.cache import Cache, LogCopy
from fusecache.store.catalogue import Catalogue
from fusecache.store.index import RECORD_FRESH, Index
from fusecache.store.lastbatch import RECORD
from fusecache.store.log import Log
from fusecache.store.recovery import Recovered
from fusecache.store.superblock import Member, Superblock
from fusecache.store.tail import Tail
from fusecache.store.transfer import Fetch
from fusecache.units import format_size

logger = logging.getLogger("fusecache")

Slots = NDArray[np.uint32]
VISIT_SLOTS = 512
CACHE_TIMEOUT_SECONDS = 30
MOST_ERRORS_IN_A_ROW = 64


def check_memory(buckets: int, bucket_bytes: int) -> None:
    need = geometry.memory_bytes(buckets, bucket_bytes)
    limit, source = memory_limit()
    if need > limit:
        raise FusecacheError(
            f"this pool needs {format_size(need)} of memory, but {source} allows {format_size(limit)}; "
            "raise that, or use less cache",
            errno.ENOMEM,
        )


def _no_memory(buckets: int, bucket_bytes: int) -> FusecacheError:
    need = format_size(geometry.memory_bytes(buckets, bucket_bytes))
    return FusecacheError(
        f"this pool needs {need} of memory, which the system refuses; free some, or use less cache",
        errno.ENOMEM,
    )


class Store:
    """lifecycle.py loads, activates and stops it."""

    def __init__(self, superblock: Superblock, caches: dict[int, Cache], tail: Tail) -> None:
        self.caches = caches
        self.catalogue = Catalogue()
        self.index = Index(superblock.bucket_blocks.bit_length() - 1, tail)
        self.index.checksummed = all(cache.device.holds_data for cache in caches.values() if cache.present)
        self.tail, tail.doubled = tail, superblock.mirrored
        self.log = Log(superblock, caches, self.index, self.catalogue, self.fail)
        self.bucket_bytes = superblock.bucket_bytes
        self.recovered = Recovered(0)
        self.is_settled = False  # until then, a superblock would vouch for pages that are not yet durable
        self.fences: list[slice] = []  # buckets that are being cleared for the log
        self.degraded = False  # dirty data must have two copies, and the devices that work cannot give them
        self.on_failure: Callable[[Cache], None] = lambda cache: None
        self.on_restock: Callable[[], None] = lambda: None
        for cache in caches.values():
            self.make_room_for(cache.member)
        self.map_caches()

    @property
    def superblock(self) -> Superblock:
        return self.log.superblock

    @property
    def failed(self) -> bool:
        """No copy of the log can be written: the index still answers, but its changes are not recorded."""
        return self.tail.stopped

    @property
    def location(self) -> str:
        return next(cache.location for cache in self.caches.values() if cache.present)

    def make_room_for(self, member: Member) -> None:
        """Takes no time to speak of. `restock` must follow at once, and `grow_table` in the end."""
        members = (*self.superblock.members, member)
        count = max(each.first_bucket + each.buckets for each in members)
        if count > self.index.bucket_count:
            if self.index.checksummed:
                check_memory(count, self.bucket_bytes)
            before = self.index.bucket_count
            try:
                self.index.extend(count)
            except MemoryError:
                if before:
                    self.index.extend(before)
                    self.restock()
                raise _no_memory(count, self.bucket_bytes) from None

    async def grow_table(self) -> None:
        """Readies the hash table for all the slots, while requests go on."""
        try:
            for _ in self.index.grow_table():
                await trio.lowlevel.checkpoint()
        except MemoryError:
            raise _no_memory(self.index.bucket_count, self.bucket_bytes) from None

    def use_policy(self, policy: Policy, spawn: Callable[[Callable[[], Awaitable[None]]], None]) -> None:
        """It serves at once. In a large pool, a task has it learn what is cached."""

        async def teach() -> None:
            while self.index.policy is policy and policy.learn():
                await trio.lowlevel.checkpoint()

        self.index.policy = policy
        if policy.learn():
            spawn(teach)

    def map_caches(self) -> None:
        for number, cache in self.caches.items():
            first, count = cache.member.first_bucket, cache.member.buckets
            self.index.map_cache(number, cache.device, first, count, geometry.data_offset(self.bucket_bytes))

    def unflushed_slots(self, flags: int) -> Slots:
        """Those with one of these flags whose data no commit has covered yet."""
        records = np.frombuffer(self.tail.uncommitted(), RECORD)
        slots: Slots = np.unique(records["slot"][records["word"] & np.uint64(RECORD_FRESH) != 0])
        return twins.with_flags(self.index, slots, flags)

    def cache_of(self, slot: int) -> Cache:
        return self.caches[int(self.index.bucket_cache[slot >> self.index.bucket_shift])]

    def buckets_of(self, copy: LogCopy) -> slice:
        first = copy.cache.buckets.start + geometry.buckets_in(copy.offset, self.bucket_bytes)
        return slice(first, first + copy.pages // self.index.bucket_blocks)

    def restock(self) -> None:
        """Works out which buckets may take data, after any change to the devices or the log's place."""
        index = self.index
        usable = [cache for cache in self.caches.values() if cache.state == "active"]
        unusable = [cache.buckets for cache in self.caches.values() if cache not in usable]
        index.restock(
            [cache.buckets for cache in self.caches.values() if cache.present],
            [*unusable, *map(self.buckets_of, self.log.copies), *self.fences],
        )
        index.pool_buckets = sum(cache.member.buckets for cache in usable or self.caches.values())
        index.log_buckets = index.pool_buckets - index.data_buckets if usable else 0
        self._pair(usable)
        buckets = index.mirror_buckets // 2 if index.paired else index.data_buckets
        index.write_lanes = min(max(1, buckets // 16), geometry.MAX_BACKINGS)
        index.most_blocks = min(max(1, buckets // 16) * index.bucket_blocks, 256)
        self.on_restock()

    def _pair(self, usable: list[Cache]) -> None:
        index, copies = self.index, self.log.copies
        self.tail.doubled = self.superblock.mirrored
        index.pair_lanes(index.mirrors and len(usable) > 1)
        room = [
            cache.member.buckets
            - sum(copy.pages for copy in copies if copy.cache is cache) // index.bucket_blocks
            for cache in usable
        ]
        index.mirror_buckets = max(1, min(sum(room), 2 * (sum(room) - max(room, default=0))))
        homes = {copy.cache for copy in copies if copy.cache.working and not copy.cache.returning}
        self.degraded = index.mirrors and not (index.paired and len(homes) > 1)
        self._note_weak_copies()

    def _note_weak_copies(self) -> None:
        self.index.has_weak_copies = self.index.mirrors and (self.degraded or self.doubted_copies() > 0)

    @property
    def sound_caches(self) -> list[Cache]:
        """Those that have all that was flushed to them."""
        return [cache for cache in self.caches.values() if cache.working and cache.member.state != "failed"]

    def doubted_copies(self) -> int:
        """How many dirty blocks and twins the other devices hold."""
        doubted = set(self.caches.values()).difference(self.sound_caches)
        return sum(int(self.index.bucket_dirty[cache.buckets].sum()) for cache in doubted)

    async def shed_doubted_copies(self) -> None:
        """Gives up the copies on failed and lost devices, of blocks that a sound device has too."""
        index = self.index
        for cache in [each for each in self.caches.values() if each not in self.sound_caches]:
            buckets = twins.dirty_buckets_of(index, cache)
            for slots, _ in twins.copies_in_steps(index, buckets) if index.holdings()["twin_blocks"] else ():
                for at in range(0, len(slots), VISIT_SLOTS):
                    await self._shed(cache, slots[at : at + VISIT_SLOTS])
                await trio.lowlevel.checkpoint()
        self._note_weak_copies()

    async def _shed(self, cache: Cache, slots: Slots) -> None:
        """A device that has failed may still have the only good copy, so the other is read first."""
        if cache.present and len(slots := self._spared(cache, slots)):
            test = Fetch(self.index, self.index.other_copies(slots), spurns_twins=True)
            await test.wait()
            for _, other, _, code in test.failures():
                self.index.on_bad_copy(other, code)
            slots = np.delete(slots, [at for at, *_ in test.failures()])
        while len(slots):
            await self.room(len(slots))
            self.index.shed(self._spared(cache, slots))
            if len(slots := self._spared(cache, slots)):
                await trio.sleep(0.001)  # a search holds them in place

    def _spared(self, cache: Cache, slots: Slots) -> Slots:
        """Those whose other copy is on a sound device. Once the log has failed, every copy is needed."""
        if self.failed or cache in self.sound_caches:
            return slots[:0]
        slots = twins.with_flags(self.index, slots, twins.EITHER_COPY)
        return np.compress(twins.lie_on(self.index, self.index.other_copies(slots), self.sound_caches), slots)

    def fail(self, cache: Cache, reason: str) -> None:
        if cache.failure is not None:
            return
        cache.failure, cache.device.read_only = reason, True
        self.tail.stopped |= not self.log.working
        # Before its first flush, nobody knows what an earlier server left unflushed on it.
        is_unknown = cache.flushed_writes < 0 and cache.member.state == "live"
        unflushed = twins.dirty_buckets_of(self.index, cache, -1 if is_unknown else self.tail.committed)
        if not twins.all_have_copies_on(self.index, unflushed, self.sound_caches):
            # A commit would trade those blocks' flushed copies for ones that may not exist.
            for other in self.caches.values():
                if other.present:
                    self.fail(other, f"it was stopped with {cache.name}, which had unflushed dirty data")
        if not cache.device.abandoned:
            logger.error("%s (%s) has failed: %s", cache.name, cache.location, reason)
            self.restock()
            self.on_failure(cache)

    def note_bad_block(self, slot: int, code: int) -> None:
        cache = self.cache_of(slot)
        if not cache.present:
            return
        cache.device.errors += code == errno.EBADMSG
        cache.bad_reads += 1
        if cache.bad_reads == 1 and not cache.device.abandoned:
            reason = "a wrong checksum" if code == errno.EBADMSG else os.strerror(code)
            logger.warning("%s (%s): a read gave %s", cache.name, cache.location, reason)

    def tick(self) -> None:
        for cache in self.caches.values():
            cache.device.tick(CACHE_TIMEOUT_SECONDS)
            self.index.congestion.tick(cache.member.number, cache.device.now())
            if cache.working and cache.device.overdue:
                self.fail(cache, f"it did not answer for {CACHE_TIMEOUT_SECONDS} s")
            elif cache.working and cache.device.errors_in_a_row >= MOST_ERRORS_IN_A_ROW:
                self.fail(cache, f"{MOST_ERRORS_IN_A_ROW} transfers in a row failed")

    async def room(self, records: int) -> None:
        """Returns when the tail can take so many changes. They must follow with no wait in between."""
        while not self.tail.has_room(records):
            try:
                await self.log.commit()
            except OSError:
                return
            if not self.tail.has_room(records):
                await trio.sleep(0.001)

    async def visit(
        self, device: int, first: int, end: int, action: Callable[[Slots], object], changes: bool = True
    ) -> None:
        """Calls `action` with the slots of a device's blocks in a range, a few at a time.

        With `changes` it may change each slot once. Blocks that arrive in the range meanwhile may be missed.
        """
        position: int | None = 0
        most = VISIT_SLOTS if changes else 64 * VISIT_SLOTS
        self.index.scanning(device, +1)
        try:
            while position is not None:
                if position:
                    await trio.lowlevel.checkpoint()
                if changes:
                    await self.room(min(most, end - first))
                slots, position = self.index.select(device, first, end, position, most)
                if len(slots):
                    action(slots)
        finally:
            self.index.scanning(device, -1)
