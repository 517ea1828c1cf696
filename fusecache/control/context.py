"""All that the control files of one mount can see and use."""

from typing import Protocol
from weakref import WeakKeyDictionary

import trio

from fusecache.control.jobs import Job, Jobs
from fusecache.control.refusals import Refusals
from fusecache.control.stats import Statistics
from fusecache.devices.core import Device
from fusecache.devices.guard import Guard
from fusecache.engine.manage.scrub import Scrubbed
from fusecache.engine.pool import Pool


class Mount(Protocol):
    """What the tree must know of the filesystem that shows it."""

    @property
    def mountpoint(self) -> str: ...

    def opens(self, image_number: int) -> int:
        """How often the image is open, through any copy of the mount."""

    async def users(self, image_name: str) -> list[str]:
        """Who has the image open, such as `/dev/loop3` or `qemu (pid 812)`; empty only if nobody has."""

    def disk_number(self, device: Device | None) -> str | None:
        """`major:minor` of a block device, or of the one under a file's filesystem."""

    def loop_number(self, image_name: str) -> str | None:
        """`major:minor` of a loop device over the image."""

    async def growth_announced(self) -> None:
        """Returns once the loop devices over the images that have grown know their new size."""


class Context:
    def __init__(self, pool: Pool, nursery: trio.Nursery, mount: Mount) -> None:
        self.pool = pool
        self.mount = mount
        self.started_at = trio.current_time()
        self.refusals = Refusals()
        self.jobs = Jobs(nursery, self._job_failed)
        self.scrubbed = Scrubbed()  # by the last scrub that was asked for, so far
        self.statistics = Statistics(pool)
        self.wear_at_clear: WeakKeyDictionary[Guard, tuple[int, ...]] = WeakKeyDictionary()

    def _job_failed(self, job: Job) -> None:
        if job.error:
            self.refusals.note(f"{job.device}/{job.kind}", str(job.error))
