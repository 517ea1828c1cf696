"""What the pool remembers of a backing device."""

import errno
import os
from typing import Any

from fusecache.devices.uri import shown
from fusecache.engine.caches.caches import Caches
from fusecache.engine.volume.volume import Volume
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.tunables import DeviceSettings, apply_known


class Entry:
    """`number` is the same for every server of a mount. The catalogue goes by the volume's `device_id`."""

    def __init__(self, record: BackingRecord, number: int, volume: Volume, caches: Caches) -> None:
        self.name, self.number, self.record = record.name, number, record
        self.settings = DeviceSettings()
        apply_known(self.settings, record.settings)
        self.is_registered = True
        self._volume, self._caches = volume, caches

    @property
    def location(self) -> str:
        return shown(self.record.path)

    @property
    def identity(self) -> str:
        return os.fsdecode(self.record.identity)

    def amend(self, **changes: Any) -> int:
        """Returns the version of the catalogue that has the change."""
        if not self.is_registered:
            raise FusecacheError(f"{self.name} has been unregistered meanwhile", errno.ENOENT)
        catalogue = self._caches.catalogue
        catalogue.amend(self._volume.device_id, **changes)
        self.record = catalogue.backings[self._volume.device_id]
        return catalogue.version
