"""One pool: its cache devices, its images, and the tasks that keep them going."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import trio

from fusecache.devices.blocking import in_thread
from fusecache.devices.core import trim_buffers
from fusecache.devices.files import FileDevice
from fusecache.devices.sharing import one_disk_warning
from fusecache.engine.caches.caches import Caches
from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.host.handover import Handover
from fusecache.engine.host.host import Host
from fusecache.engine.host.tasks import Tasks
from fusecache.engine.image.image import Image
from fusecache.engine.image.upkeep import Upkeep
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.probation import Probation
from fusecache.errors import FusecacheError
from fusecache.policy.shards import Sampler
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.store import Store
from fusecache.tunables import POOL_TUNABLES, Value, check_value
from fusecache.turns import Turns

MEASURED_PER_TICK = 2


@dataclass(frozen=True)
class PoolFigures:
    capacity_bytes: int = 0
    used_bytes: int = 0
    dirty_bytes: int = 0
    pinned_bytes: int = 0
    in_use_percent: int = 0


@dataclass(frozen=True)
class Outcome:
    """What a stop has left of an image. With neither of these, all of it is on its backing device."""

    dirty_bytes: int
    at_risk: Ranges  # was acknowledged, and may be lost


class Pool:
    """Methods raise FusecacheError."""

    def __init__(self, host: Host, nursery: trio.Nursery) -> None:
        self.host, self.handover, self.tasks = host, Handover(host.handover), Tasks(nursery)
        self.devices = OpenDevices(host, self.tasks)
        self.caches = Caches(self.handover, self.tasks, self._configure_images, self.renew_claims)
        self.settings = self.caches.settings
        self.images: dict[str, Image] = {}
        self.upkeep: dict[Image, Upkeep] = {}
        self.sampler, self.probation = Sampler(), Probation()
        self.on_change: list[Callable[[Image], None]] = []  # an image came, went, or changed size or owner
        self.given_up: dict[str, Ranges] = {}  # at the start, by image
        self.forfeited: set[str] = set()  # the images whose readable dirty data the start could give up
        self.outcomes: dict[str, Outcome] = {}  # after the stop
        self.hurry = trio.Event()  # a signal has asked for the stop
        self.changes = Turns()  # cache devices come and go one at a time

    # What it is

    @property
    def store(self) -> Store | None:
        """None on a mount without a cache."""
        return self.caches.store

    @property
    def uuid(self) -> str | None:
        return str(self.store.superblock.uuid) if self.store else None

    @property
    def abandoned(self) -> bool:
        return self.tasks.abandoned

    def figures(self) -> PoolFigures:
        if self.store is None:
            return PoolFigures()
        index, held = self.store.index, self.store.index.holdings()
        return PoolFigures(
            capacity_bytes=index.pool_buckets * self.store.bucket_bytes,
            used_bytes=held["blocks"] * BLOCK_BYTES,
            dirty_bytes=held["dirty_sectors"] * SECTOR_BYTES,
            pinned_bytes=held["pinned_blocks"] * BLOCK_BYTES,
            in_use_percent=index.in_use(),
        )

    # Settings

    def assign(self, name: str, value: Value) -> None:
        check_value(POOL_TUNABLES, name, value)
        cutoffs = {
            "cutoff_writeback": self.settings.cutoff_writeback,
            "cutoff_writeback_sync": self.settings.cutoff_writeback_sync,
        }
        if name in cutoffs:
            cutoffs[name] = int(value)
            if cutoffs["cutoff_writeback"] >= cutoffs["cutoff_writeback_sync"]:
                raise FusecacheError(
                    "cutoff_writeback must stay below cutoff_writeback_sync; change the other first"
                )
        if name == "dirty_copies" and int(value) > self.settings.dirty_copies:
            if self.caches.mirror is None:
                raise FusecacheError("this mount has no cache; a mirror needs two cache devices")
            self.caches.mirror.require_possible()
        switched = name == "cache_replacement_policy" and value != self.settings.cache_replacement_policy
        setattr(self.settings, name, value)
        self.caches.catalogue.set_setting(name, value)
        self.caches.configure(new_policy=switched)

    async def set(self, name: str, value: Value) -> None:
        self.assign(name, value)
        await self.caches.save_if_possible()
        if name == "dirty_copies":
            await self.settle_mirror()

    async def settle_mirror(self) -> None:
        """After `dirty_copies` or the cache devices have changed."""
        if mirror := self.caches.mirror:
            with contextlib.suppress(OSError):
                await mirror.follow_setting()
            active = [cache.device.inner for cache in self.caches if cache.state == "active"]
            paths = [
                each.location
                for each in active
                if isinstance(each, FileDevice) and self.settings.dirty_copies > 1
            ]
            mirror.warning = await in_thread(lambda: one_disk_warning(paths)) if paths else ""
            if mirror.warning:
                self.caches.warn_once(mirror.warning)

    def _configure_images(self) -> None:
        for image in self.images.values():
            image.configure()

    # Images

    def make_image(self, device_id: int) -> Image:
        """Of a device that the catalogue lists. Its writeback waits for `run_image`."""
        image = Image(device_id, self.caches, self.host, self.handover, self.sampler, self.announce)
        image.volume.use_probation(self.probation)
        self.images[image.name], self.upkeep[image] = image, Upkeep(image, self.devices, self.tasks)
        if self.store and image.record.attached:
            image.volume.index, image.volume.changed_at = self.store.index, self.store.tail.head
        return image

    def run_image(self, image: Image) -> None:
        image.writeback.is_barred = image.backing.is_protected
        self.tasks.spawn_within(image.tasks, image.writeback.run)

    def forget_image(self, image: Image) -> None:
        image.tasks.cancel()
        image.backing.device.abandon()
        image.entry.is_registered = False
        del self.images[image.name], self.upkeep[image]
        self.caches.catalogue.set_backing(image.volume.device_id, None)

    def announce(self, image: Image) -> None:
        for callback in self.on_change:
            callback(image)

    async def renew_claims(self) -> None:
        for image in list(self.images.values()):
            await image.claim.renew()

    # Its time and its end

    async def keep_time(self, running: Callable[[], bool]) -> None:
        """Once a second. Until the pool is `running`, only the time-outs."""
        turn = 0
        while True:
            await trio.sleep(1)
            trim_buffers()
            self.probation.tick()
            self.devices.tick()
            if self.store:
                self.store.tick()
            if not running():
                for image in list(self.images.values()):
                    image.backing.device.tick(image.settings.io_timeout)
                continue
            self.caches.tick()
            upkeep = list(self.upkeep.values())
            for each in upkeep:
                each.tick()
            turn = turn + MEASURED_PER_TICK if turn + MEASURED_PER_TICK < len(upkeep) else 0
            for each in upkeep[turn : turn + MEASURED_PER_TICK]:
                each.look_for_growth()

    def abandon_backings(self) -> None:
        self.devices.abandon()
        for image in self.images.values():
            image.backing.device.abandon()

    def abandon(self) -> None:
        """Ends all I/O, as a crash would, so that every task can end."""
        self.tasks.abandoned = True
        self.caches.abandon()
        self.abandon_backings()
