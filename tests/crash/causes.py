"""Why a request may fail. Any failure that has none of these causes is a broken promise."""

import errno
import math

import trio

from tests.crash.reference import BrokenPromise
from tests.crash.world import BLOCK

REOPENING_SECONDS = 5  # a backing device is in use again so soon after its fault
RESCUE_SECONDS = 15  # and so soon the dirty data of a failed cache is home, if it can be read


def _hurt_since(world, names, when):
    return any(world.disks[name].hurt_since(when) for name in names)


class Attempt:
    """A request to one image, from its beginning."""

    def __init__(self, life, image, what):
        self._life, self._image, self.what = life, image, what
        self.began = trio.current_time()
        self._was_dirty = life.world.troubled and image.dirty_bytes > 0
        self._follows_a_refusal = life.refused_discards[image.name] > 0
        self._doubted_since = life.world.vouched_at.get(image.name, -math.inf)

    def _needs_a_faulty_device(self):
        world, name = self._life.world, self._image.name
        if _hurt_since(world, [name], self.began - REOPENING_SECONDS):
            return True
        if world.sheltered:
            return False
        caches = [each for each in world.caches if world.disks[each].hurt_since(-math.inf)]
        if caches and world.claims_have_failed:
            return True  # nothing can record that the cache is out of date
        if not caches or not (self._was_dirty or self._image.dirty_bytes):
            return False
        has_dropped_writes = any(world.disks[each].has_dropped_writes for each in caches)
        return has_dropped_writes or _hurt_since(world, [name, *caches], self.began - RESCUE_SECONDS)

    def _require(self, has_cause, error):
        if not (has_cause or self._needs_a_faulty_device()):
            raise BrokenPromise(f"{self._image.name}: {self.what} failed with no fault to blame: {error}")

    def excuse(self, error, offset, length):
        world, blocks = self._life.world, range(offset // BLOCK, -(-(offset + length) // BLOCK))
        damaged = world.maimed or any((self._image.name, block) in world.damaged for block in blocks)
        self._require(damaged and error.errno == errno.EIO, error)

    def excuse_discard(self, error, offset, length):
        """One that has waited too long is refused, and so are the next until the device has answered."""
        patience = self._life.discard_patience
        if patience is None or not (self._follows_a_refusal or trio.current_time() >= self.began + patience):
            self.excuse(error, offset, length)

    def excuse_flush(self, error):
        """Any fault of the backing device may have cost unflushed writes, until the user forgives that."""
        since = self._doubted_since - REOPENING_SECONDS
        self._require(_hurt_since(self._life.world, [self._image.name], since), error)

    def excuse_drain(self, error):
        self._require(any(name == self._image.name for name, _ in self._life.world.damaged), error)


def may_refuse_a_change(world, began):
    """Changes need every device, and a cache device that has failed may stay so until the next start."""
    since = {name: min(began, world.vouched_at.get(name, -math.inf)) for name in world.disks}
    return world.damaged or any(
        disk.hurt_since(since[name] - RESCUE_SECONDS) for name, disk in world.disks.items()
    )


def may_refuse_a_start(life):
    return not life.world.sheltered and _hurt_since(life.world, life.world.disks, life.began)
