"""All that the pool remembers besides its blocks: backing devices, tunables and write intents."""

import os
import zlib
from typing import Annotated, Any

import msgspec

from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKING_BYTES, MAX_BACKINGS
from fusecache.tunables import Value

REGIONS = 1 << 32

DeviceId = Annotated[int, msgspec.Meta(ge=0, lt=MAX_BACKINGS)]
BlockNumber = Annotated[int, msgspec.Meta(ge=0, le=MAX_BACKING_BYTES // BLOCK_BYTES)]
# The device times REGIONS, plus a region.
Intent = Annotated[int, msgspec.Meta(ge=0, lt=MAX_BACKINGS * REGIONS)]
Pins = tuple[tuple[BlockNumber, BlockNumber], ...]  # the first block and the end of each
Id = Annotated[int, msgspec.Meta(ge=0, lt=(1 << 32) - 1)]  # of a user or a group

LATEST_NS = (1 << 63) - 1
MOST_PINS = 4096
FIRST_PINS = 64  # the first release takes a longer list for damage
MOST_UPDATE_BYTES = 8 << 20


class Marks(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a device is known by besides its identity."""

    is_address: bool = False
    partition: str = ""
    under: str = ""
    loop_file: bytes = b""


class Access(msgspec.Struct, frozen=True, omit_defaults=True):
    """Who may use an image. What has not been set goes by whoever mounts it."""

    uid: Id | None = None
    gid: Id | None = None
    mode: Annotated[int, msgspec.Meta(ge=0, le=0o777)] | None = None


class BackingRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str
    location: bytes
    identity: bytes
    size_bytes: Annotated[int, msgspec.Meta(ge=1, le=MAX_BACKING_BYTES)]
    sector_bytes: Annotated[int, msgspec.Meta(ge=512, le=65536)] = 512
    attached: bool = True
    settings: dict[str, Value] = {}
    pins: Annotated[Pins, msgspec.Meta(max_length=FIRST_PINS)] = ()
    more_pins: Annotated[Pins, msgspec.Meta(max_length=MOST_PINS - FIRST_PINS)] = ()
    samples: Annotated[dict[BlockNumber, int], msgspec.Meta(max_length=64)] = {}
    modified_ns: int | None = None
    marks: Marks | None = None
    named: bytes = b""  # the location that the user gave, if the device was then found at another
    seal: str | None = None  # once it has been handed back: what shows it unchanged, or "" if nothing does
    access: Access = Access()
    changed_ns: Annotated[int, msgspec.Meta(ge=0, le=LATEST_NS)] = 0  # the image's own modification time
    is_changing: bool = False  # it may have been written since

    @property
    def path(self) -> str:
        return os.fsdecode(self.location)

    @property
    def all_pins(self) -> Pins:
        return self.pins + self.more_pins


def pin_fields(pins: Pins) -> dict[str, Pins]:
    return {"pins": pins[:FIRST_PINS], "more_pins": pins[FIRST_PINS:]}


class Update(msgspec.Struct, omit_defaults=True):
    settings: dict[str, Value] | None = None
    backings: dict[DeviceId, BackingRecord | None] = {}
    marked: list[Intent] = []
    unmarked: list[Intent] = []


def _pack(update: Update) -> bytes:
    return zlib.compress(msgspec.json.encode(update), 1)


class Catalogue:
    """`version` grows with each change, and `committed` follows it as the changes become durable."""

    def __init__(self) -> None:
        self.settings: dict[str, Value] = {}
        self.backings: dict[int, BackingRecord] = {}
        self.intents: set[int] = set()
        self.version = self.committed = 0
        self._changed_backings: set[int] = set()
        self._changed_intents: set[int] = set()
        self._changed_settings = False

    def set_setting(self, name: str, value: Value) -> None:
        self.settings[name] = value
        self._changed_settings = True
        self.version += 1

    def set_backing(self, device: int, record: BackingRecord | None) -> None:
        if record is None:
            del self.backings[device]
        else:
            self.backings[device] = record
        self._changed_backings.add(device)
        self.version += 1

    def amend(self, device: int, **changes: Any) -> None:
        record = msgspec.structs.replace(self.backings[device], **changes)
        if record != self.backings[device]:
            self.set_backing(device, record)

    def set_intent(self, device: int, region: int, marked: bool) -> None:
        intent = device * REGIONS + region
        (self.intents.add if marked else self.intents.discard)(intent)
        self._changed_intents.add(intent)
        self.version += 1

    def marked_regions(self, device: int) -> list[int]:
        return sorted(intent % REGIONS for intent in self.intents if intent // REGIONS == device)

    def clear_intents(self, device: int) -> None:
        for region in self.marked_regions(device):
            self.set_intent(device, region, False)

    def take_update(self, whole: bool) -> bytes:
        """What has changed since the last call, and with `whole` all the rest too."""
        backings = self._changed_backings | (self.backings.keys() if whole else set())
        intents = sorted(self._changed_intents | (self.intents if whole else set()))
        settings = self.settings if whole or self._changed_settings else None
        if not backings and not intents and settings is None:
            return b""
        self._changed_backings, self._changed_intents, self._changed_settings = set(), set(), False
        return _pack(
            Update(
                settings,
                {device: self.backings.get(device) for device in sorted(backings)},
                [intent for intent in intents if intent in self.intents],
                [intent for intent in intents if intent not in self.intents],
            )
        )

    def greatest_size(self, more: list[BackingRecord]) -> int:
        """A bound on a whole update without intents, with `more` devices, once all have their samples."""
        bare = dict(
            enumerate(msgspec.structs.replace(each, samples={}) for each in (*self.backings.values(), *more))
        )
        return len(_pack(Update(self.settings, dict(bare)))) + 320 * len(bare)

    def replay(self, stream: bytes) -> None:
        """Applies a series of updates, or raises ValueError."""
        view, at = memoryview(stream), 0
        try:
            while at < len(view):
                inflater, text = zlib.decompressobj(), b""
                while not inflater.eof:
                    piece = view[at : at + 4096]
                    if not piece or len(text) > MOST_UPDATE_BYTES:
                        raise ValueError("an update is cut short or overlong")
                    text += inflater.decompress(piece)
                    at += len(piece) - len(inflater.unused_data)
                self._apply(msgspec.json.decode(text, type=Update))
        except (zlib.error, msgspec.MsgspecError, ValueError, RecursionError) as error:
            raise ValueError(f"the catalogue makes no sense ({error})") from error

    def _apply(self, update: Update) -> None:
        if update.settings is not None:
            self.settings = update.settings
        for device, record in update.backings.items():
            if record is None:
                self.backings.pop(device, None)
            else:
                self.backings[device] = record
        self.intents.update(update.marked)
        self.intents.difference_update(update.unmarked)
