"""Clients of the images. Each request is told to the reference, and each answer is checked."""

import os

import trio

from fusecache.devices.core import Op
from fusecache.engine.volume.request import Request
from fusecache.errors import FusecacheError
from tests.crash.causes import Attempt
from tests.crash.reference import SECTOR, BrokenPromise, sectors_of, stamped
from tests.crash.world import BLOCK


async def read(life, image, offset, length):
    reference, data = life.world.references[image.name], None
    life.note(f"{image.name} read {offset}+{length} (block {offset // BLOCK})")
    request, attempt = (
        reference.begin_read(offset, length),
        Attempt(life, image, f"a read of {offset}+{length}"),
    )
    try:
        data = bytes(await image.read(offset, length))
    except OSError as error:
        attempt.excuse(error, offset, length)
    if data is not None and len(data) != length:
        raise BrokenPromise(f"{image.name}: a read of {offset}+{length} gave {len(data)} bytes")
    reference.end_read(request, data)


async def scan(life, image, offset, length):
    """Two reads in a row, so that the second reads ahead."""
    half = (length + 1) // 2
    await read(life, image, offset, half)
    if length > half:
        await read(life, image, offset + half, length - half)


class KernelRequest(Request):
    """Only its first answer counts, and the work on it may go on after that."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.answered, self.is_deferred, self.code = trio.Event(), False, 0
        self.on_answer = lambda: None

    def finish(self, error):
        if not self.answered.is_set():
            self.code = error
            self.answered.set()
            self.on_answer()

    def defer(self):
        self.is_deferred = True


async def _discard(life, image, offset, length):
    """One that is refused is answered at once, and may land later."""
    image.discards.patience_seconds = life.discard_patience
    if life.discard_patience is None:
        return await image.discard(offset, length)
    request = KernelRequest(Op.ZERO, offset, length)

    async def see_through():
        request.on_answer = lambda: life.refused_discards.update([image.name])
        await image.io.resume(request)
        life.refused_discards[image.name] -= 1

    image.volume.start(request)
    if request.is_deferred:
        life.pool.tasks.spawn(see_through)
    await request.answered.wait()
    if request.code:
        raise OSError(request.code, os.strerror(request.code))
    return None


async def write(life, image, offset, length, discard=False):
    world, reference = life.world, life.world.references[image.name]
    if not reference.may_write(offset, length):
        return
    world.tag += 1
    skip, what = offset % SECTOR, "discard" if discard else f"write {world.tag}"
    data = None if discard else stamped(world.tag, sectors_of(offset, length))[skip : skip + length]
    life.note(f"{image.name} {what} {offset}+{length} (block {offset // BLOCK})")
    through, mode_changes = image.settings.cache_mode != "writeback", life.mode_changes
    life.warmth.note_write(image.name, offset, length)
    request, attempt = (
        reference.begin_write(offset, length, data),
        Attempt(life, image, f"{what} of {offset}+{length}"),
    )
    try:
        await (_discard(life, image, offset, length) if discard else image.write(offset, data))
    except OSError as error:
        (attempt.excuse_discard if discard else attempt.excuse)(error, offset, length)
        reference.end_write(request, succeeded=False)
        life.step(f"{image.name} {what} failed")
    else:
        reference.end_write(request, succeeded=True, through=through and mode_changes == life.mode_changes)
        life.step(f"{image.name} {what} done")


async def flush(life, image):
    world, reference = life.world, life.world.references[image.name]
    life.note(f"{image.name} flush")
    earlier, was_degraded = reference.last_flush, world.sheltered and life.pool.caches.are_degraded
    began, attempt = reference.begin_flush(), Attempt(life, image, "a flush")
    try:
        await image.flush()
    except OSError as error:
        attempt.excuse_flush(error)
        life.step(f"{image.name} flush failed")
        return
    world.vouched_at[image.name] = attempt.began
    if was_degraded and life.pool.caches.are_degraded:
        reference.demand_home(earlier, began)
    if through := reference.end_flush(began):
        disk = world.disks[image.name].durable()
        for sector in through:
            found = disk.peek(sector * SECTOR, SECTOR)
            reference.check_durable(sector, found, "after a flushed write through, the backing device")
    life.step(f"{image.name} flush done")


async def drain(life, image):
    attempt = Attempt(life, image, "a drain")
    try:
        await image.drain()
    except FusecacheError as error:
        attempt.excuse_drain(error)


def some_range(life, image):
    chance = life.chance
    start, length = chance.choice(life.world.spans(image.name, image.size_bytes))
    unit = chance.choice((BLOCK, BLOCK, BLOCK, SECTOR, SECTOR, 1))
    most = chance.choice((SECTOR, BLOCK, BLOCK, 3 * BLOCK, 8 * BLOCK, 8 * BLOCK, 32 * BLOCK))
    # Half of all requests go to the first few blocks of an island, where they meet each other.
    reach = min(length, 4 * BLOCK) if chance.random() < 0.5 else length
    skip = chance.randrange(reach) // unit * unit
    return start + skip, min(-(-chance.randint(1, most) // unit) * unit, length - skip)


async def _request(life, image, flush_odds):
    chance = life.chance
    offset, length = some_range(life, image)
    kind = chance.random()
    if kind < 0.002:
        offset, length = 0, image.size_bytes  # which takes every sample
    elif kind < 0.01:
        length = min(length + chance.randrange(3 << 20), image.size_bytes - offset)
    if kind < 0.005 or 0.01 <= kind < 0.1:
        await write(life, image, offset, length, discard=True)
    elif kind < 0.4:
        await (scan if kind < 0.25 else read)(life, image, offset, length)
    else:
        await write(life, image, offset, length)
    if chance.random() < flush_odds:
        await flush(life, image)


async def client(life, requests, flush_odds=0.25):
    for _ in range(requests):
        await trio.lowlevel.checkpoint()
        if not life.in_use:
            return
        name = life.chance.choice(list(life.in_use))
        under_way = life.in_use[name]
        under_way.add(token := object())
        await _request(life, life.pool.images[name], flush_odds)
        under_way.remove(token)
