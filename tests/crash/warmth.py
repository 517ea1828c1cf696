"""Which clean blocks a crash must keep: those cached for two seconds, and not near a recent backing write."""

from collections import deque

import numpy as np
import trio

from fusecache.store.index import WORD_BLOCK, WORD_DIRTY, WORD_LOST

SETTLED_SECONDS = 2
RECENT_SECONDS = 10
REGION_BYTES = 1 << 20
STREAM_REGIONS = 4  # after so many, the engine may expect writes further on


class Warmth:
    def __init__(self, world):
        self._world = world
        self._looks = deque(maxlen=SETTLED_SECONDS + 1)
        self._written_at = {name: {} for name in world.disks}
        self._promised = world.warm  # until this life has looked for them

    def note_write(self, name, offset, length):
        for region in range(offset // REGION_BYTES, (offset + length - 1) // REGION_BYTES + 1):
            self._written_at[name][region] = trio.current_time()

    def checked(self):
        self._promised = {}

    async def watch(self, pool):
        while True:
            self._looks.append(self._look(pool))
            await trio.sleep(1)

    @staticmethod
    def _look(pool):
        """Each slot's word and its bucket's generation: while both stay the same, so does its block."""
        if pool.store is None:
            return np.zeros((2, 0), np.uint64)
        index = pool.store.index
        return np.stack([index.slot_words, index.bucket_generation.repeat(index.bucket_blocks)])

    def promised(self, pool, has_stopped):
        """A clean stop keeps them all."""
        world = self._world
        if world.troubled or world.lame or world.moving or world.log_rotted_on or world.claims_have_failed:
            return {}
        if len(self._looks) <= SETTLED_SECONDS and not has_stopped:
            return self._promised
        now = self._look(pool)
        looks = [now] if has_stopped else self._looks
        if any(look.shape != now.shape for look in looks):
            return {}
        words = now[0, np.all([look == now for look in looks], axis=(0, 1))]
        words = words[(words != 0) & (words & np.uint64(WORD_DIRTY | WORD_LOST) == 0)].tolist()
        horizon, promised = trio.current_time() - (0 if has_stopped else RECENT_SECONDS), {}
        for name, image in pool.images.items():
            recent = {region for region, when in self._written_at[name].items() if when > horizon}
            blocks = [word & WORD_BLOCK for word in words if word >> 40 & 0xFF == image.volume.device_id]
            if len(recent) < STREAM_REGIONS:
                promised[name] = [block for block in blocks if block * 4096 // REGION_BYTES not in recent]
        return promised
