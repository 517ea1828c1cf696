"""What a server leaves, at every instant, for one that may have to take over from it."""

import numpy as np

from fusecache.devices.writebuffer import WRITE_BUFFER_BYTES
from fusecache.engine.volume.request import COUNTER_BYTES
from fusecache.store.checksum import checksum
from fusecache.store.geometry import MAX_BACKINGS, MAX_CACHES
from fusecache.store.tail import TAIL_BYTES, Tail

CATALOGUE_BYTES = 256 << 10

_IMAGE = np.dtype(
    [("name_hash", "u8"), ("exposed", "u8"), ("flush_failed", "u8"), ("counters", "u1", COUNTER_BYTES)]
)
_LAYOUT = np.dtype(
    [
        ("tail", "u1", TAIL_BYTES),
        ("write_buffer", "u1", WRITE_BUFFER_BYTES),
        ("started", "u8"),
        ("hands_back", "u8"),
        ("read_only", "u8"),
        ("cache_failed", "u8", MAX_CACHES),
        ("images", _IMAGE, MAX_BACKINGS),
        # A mount without a cache keeps its catalogue here, in two places that are written in turn.
        ("uncached", "u8"),
        ("current", "u8"),
        ("lengths", "u8", 2),
        ("catalogues", "u1", (2, CATALOGUE_BYTES)),
    ]
)
HANDOVER_BYTES = _LAYOUT.itemsize


class Handover:
    def __init__(self, memory: memoryview) -> None:
        self._shared = np.frombuffer(memory, _LAYOUT, 1)[0]
        self._images = self._shared["images"]
        self.takeover = bool(self._shared["started"])
        self.write_buffer = memoryview(self._shared["write_buffer"])
        self.cache_failed = self._shared["cache_failed"]
        self.exposed = self._images["exposed"]  # it has writes that only its backing device has, unflushed
        self.flush_failed = self._images["flush_failed"]

    def tail(self) -> Tail:
        return Tail(memoryview(self._shared["tail"]))

    def set_started(self, started: bool) -> None:
        self._shared["started"] = started

    @property
    def hands_back(self) -> bool:
        """Whether the user may go on to use the backing devices bare, once the pool has stopped."""
        return bool(self._shared["hands_back"])

    @hands_back.setter
    def hands_back(self, value: bool) -> None:
        self._shared["hands_back"] = value

    @property
    def read_only(self) -> bool:
        """Whether the images refuse writes, and the backing devices are opened for reading alone."""
        return bool(self._shared["read_only"])

    @read_only.setter
    def read_only(self, value: bool) -> None:
        self._shared["read_only"] = value

    def number_for(self, name: str, wish: int) -> int:
        """An image's number: the one it had under the last server, else `wish`, else the lowest free."""
        hashes, own = self._images["name_hash"], np.uint64(checksum(name.encode()) | 1)
        if own in hashes:
            return int(np.argmax(hashes == own))
        number = int(np.argmin(hashes)) if hashes[wish] else wish
        self._images[number] = np.zeros((), _IMAGE)
        hashes[number] = own
        return number

    def release(self, number: int) -> None:
        self._images["name_hash"][number] = 0

    def counters(self, number: int) -> memoryview:
        return memoryview(self._images["counters"][number])

    def keep_catalogue(self, update: bytes) -> None:
        spare = 1 - int(self._shared["current"])
        self._shared["catalogues"][spare, : len(update)] = np.frombuffer(update, np.uint8)
        self._shared["lengths"][spare] = len(update)
        self._shared["current"] = spare
        self.set_uncached(True)

    @property
    def uncached(self) -> bool:
        """Whether only this catalogue lists the images, whatever cache device may be coming or going."""
        return self.takeover and bool(self._shared["uncached"])

    def set_uncached(self, uncached: bool) -> None:
        self._shared["uncached"] = uncached

    def catalogue(self) -> bytes:
        current = int(self._shared["current"])
        return bytes(self._shared["catalogues"][current, : int(self._shared["lengths"][current])])
