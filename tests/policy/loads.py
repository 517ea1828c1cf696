"""Pools and access patterns for the tests of policies. Sizes are in blocks."""

import contextlib

import numpy as np

from fusecache.store.geometry import BLOCK_BYTES, device_bytes_for
from tests.rig import KIB, Rig

CAPACITY = 2048
BUCKET = 16
IMAGE = 16 * CAPACITY


def new_rig():
    return Rig(caches=(device_bytes_for(CAPACITY // BUCKET, 64 * KIB),), size=IMAGE * BLOCK_BYTES)


@contextlib.asynccontextmanager
async def image_under(policy, rig=None, mode=None, **settings):
    """Nothing bypasses the cache, unless the settings say so."""
    rig = rig or new_rig()
    async with rig.image(mode, **{"sequential_cutoff": 0, **settings}) as image:
        await rig.running.set("cache_replacement_policy", policy)
        yield image


async def read(image, starts, blocks=BUCKET):
    """Reads so many blocks from each start, and returns the share that hit."""
    before = image.volume.counts()["block_misses"]
    for start in starts:
        await image.read(int(start) * BLOCK_BYTES, blocks * BLOCK_BYTES)
    return 1 - (image.volume.counts()["block_misses"] - before) / (len(starts) * blocks)


def runs(first, count):
    """The starts that cover `count` blocks, a bucket's worth at a time."""
    return np.arange(first, first + count, BUCKET)


def cached(image, starts, blocks=BUCKET):
    """The share of these blocks in the cache, found out without using them."""
    index = image.store.index
    slots = [
        index.slot_of(image.volume.device_id, int(start) + at) for start in starts for at in range(blocks)
    ]
    return 1 - slots.count(None) / len(slots)


def bucket_of(image, block):
    return image.store.index.slot_of(image.volume.device_id, int(block)) // BUCKET


def zipf(count, places, exponent, seed=0):
    weights = 1 / np.arange(1, places + 1) ** exponent
    dice = np.random.default_rng(seed)
    return dice.permutation(places)[dice.choice(places, count, p=weights / weights.sum())]
