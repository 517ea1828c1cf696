"""The superblock: who belongs to the pool, and where its log is. Each cache device has two copies."""

import errno
import os
import struct
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal
from uuid import UUID

import msgspec

from fusecache.devices.core import Buffer, Device
from fusecache.errors import FusecacheError
from fusecache.store import geometry
from fusecache.store.checksum import checksum
from fusecache.store.geometry import BLOCK_BYTES, HEADER_BYTES, SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS

MAGIC = b"fusecache cache\n"
CHOSEN = b"fusecache chosen"  # begins the page that marks a blank device for a format
VERSION = 1
MIRROR_FEATURE, DRAFTS_FEATURE = 1 << 0, 1 << 1
KNOWN_FEATURES = MIRROR_FEATURE | DRAFTS_FEATURE
MOST_LOCATION_BYTES = 800
_HEAD = struct.Struct("<16sQIIQQ")  # magic, checksum, version, body length, required and optional features
_CHECKED_FROM = 24

Token = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]


def token_of(data: bytes | memoryview, seed: int = 0) -> int:
    return checksum(data, seed) >> 1


def first_epochs(pool_token: int) -> tuple[tuple[int, int], ...]:
    return ((0, token_of(b"first epoch", pool_token)),)


class Member(msgspec.Struct, frozen=True, omit_defaults=True):
    """A cache device of the pool.

    A `joining` one takes no data until the log has room for it. A `failed` one missed some of the log.
    A `lost` one is gone for good, and stays listed while the index names the dirty blocks that it held.
    """

    number: Annotated[int, msgspec.Meta(ge=0, lt=geometry.MAX_CACHES)]
    token: Token
    first_bucket: Count
    buckets: Annotated[int, msgspec.Meta(ge=1, lt=2**32)]
    location: Annotated[bytes, msgspec.Meta(max_length=MOST_LOCATION_BYTES)]
    state: Literal["live", "joining", "failed", "lost"]
    # Until the device has its own superblock: `Label.fingerprint` of what it held when it was chosen.
    adopts: Token | None = None

    @property
    def name(self) -> str:
        return f"cache{self.number}"

    @property
    def path(self) -> str:
        return os.fsdecode(self.location)


class Ring(msgspec.Struct, frozen=True):
    """One copy of the log: a run of buckets, counted from the first of its device."""

    member: Count
    first_bucket: Count
    buckets: Count


class Superblock(msgspec.Struct, frozen=True):
    uuid: UUID
    token: Token  # unlike the UUID, never the same after a new format
    generation: Count
    losses: Count  # how often a cache device has failed or been given up
    bucket_bytes: int
    members: Annotated[tuple[Member, ...], msgspec.Meta(min_length=1)]
    rings: Annotated[tuple[Ring, ...], msgspec.Meta(min_length=1, max_length=2)]
    # (first page, checksum seed). Each start begins an epoch, so pages left by a crash never pass as new.
    epochs: Annotated[tuple[tuple[Count, Token], ...], msgspec.Meta(min_length=1)]
    log_start: Count
    log_flushed: Count
    label: str  # as given to format; the catalogue overrides it
    departed: tuple[Token, ...]  # the last few devices that were emptied and removed
    this_device: Token
    # By token, a generation that each member is known to have. One that lacks it is an old copy.
    known_generations: dict[Token, Count] = {}
    has_drafts: bool = False  # the log may end in one: from a start until a clean stop
    mirrored: bool = False  # the log may list twins
    # Of a pool that began as a device left another: where that one went on, or b"" if nowhere that is known.
    successor: bytes | None = None

    @property
    def bucket_blocks(self) -> int:
        return self.bucket_bytes // BLOCK_BYTES

    @property
    def pristine(self) -> bool:
        """Whether the pool has never been started, and so holds nothing."""
        return self.epochs == first_epochs(self.token)

    def member_with(self, token: int) -> Member | None:
        return next((member for member in self.members if member.token == token), None)

    def logged_spans(self) -> list[tuple[int, int]]:
        """(first, end) of the runs of slots that can hold blocks."""
        size = self.bucket_blocks
        holders = [member for member in self.members if member.state != "joining"]
        return sorted(
            (each.first_bucket * size, (each.first_bucket + each.buckets) * size) for each in holders
        )

    def logged_slots(self) -> int:
        return sum(end - first for first, end in self.logged_spans())

    def is_consistent(self) -> bool:
        members = {member.number: member for member in self.members}
        extents = sorted((each.first_bucket, each.first_bucket + each.buckets) for each in self.members)
        rings = sorted((each.member, each.first_bucket, each.buckets) for each in self.rings)
        return (
            self.bucket_bytes in geometry.BUCKET_SIZES
            and len(members) == len({member.token for member in self.members}) == len(self.members)
            and self.member_with(self.this_device) is not None
            and all(left[1] <= right[0] for left, right in pairwise(extents))
            and extents[-1][1] * self.bucket_blocks <= geometry.MAX_SLOTS
            and self.logged_slots() > 0
            and all(
                number in members
                and first + count <= members[number].buckets
                and count >= geometry.ring_buckets(self.logged_slots(), self.bucket_bytes)
                for number, first, count in rings
            )
            and all(left[0] != right[0] or left[1] + left[2] <= right[1] for left, right in pairwise(rings))
            and all(left[0] < right[0] for left, right in pairwise(self.epochs))
            and self.epochs[0][0] <= self.log_start <= self.log_flushed
            and self.epochs[-1][0] <= self.log_flushed
        )


class NotACacheError(FusecacheError):
    """The device has never been formatted as a cache."""


class NewerFormatError(FusecacheError):
    """A later release wrote this cache."""


@dataclass(frozen=True)
class Label:
    """What the start of a device says."""

    superblock: Superblock | None  # the newer sound copy
    has_magic: bool
    damaged_copies: int
    write_order: tuple[int, ...]  # the worse copy first, so that a torn write leaves the better one
    fingerprint: int  # of the second copy's place
    is_ours: bool = False  # it holds something that only we write, so its fingerprint means something

    def require(self, location: str) -> Superblock:
        if self.superblock is None:
            raise self.refusal(location)
        return self.superblock

    def refusal(self, location: str) -> FusecacheError:
        if self.has_magic:
            return FusecacheError(
                f"both superblocks of {location} are damaged; restore it from a copy, or give up what it "
                "holds with `fusecache format --force --discard-dirty-data`",
                errno.EUCLEAN,
            )
        return NotACacheError(f"{location} is not a cache device; make it one with `fusecache format`")


def encode(superblock: Superblock) -> Buffer:
    body = msgspec.json.encode(superblock)
    length = _HEAD.size + len(body)
    if length > SUPERBLOCK_BYTES:
        raise OSError(errno.EOVERFLOW, "the superblock has outgrown its place")
    required = MIRROR_FEATURE * superblock.mirrored | DRAFTS_FEATURE * superblock.has_drafts
    raw = _HEAD.pack(MAGIC, 0, VERSION, len(body), required, 0) + body
    sealed = MAGIC + struct.pack("<Q", checksum(raw[_CHECKED_FROM:])) + raw[_CHECKED_FROM:]
    return Buffer.copy_of(sealed + bytes(-length % BLOCK_BYTES))


def decode(raw: memoryview, location: str) -> Superblock | None:
    magic, stored, version, length, required, _optional = _HEAD.unpack_from(raw)
    if magic != MAGIC or checksum(raw[_CHECKED_FROM : _HEAD.size + length]) != stored:
        return None
    if version > VERSION or required & ~KNOWN_FEATURES:
        raise _newer(location, version)
    try:
        superblock = msgspec.json.decode(raw[_HEAD.size : _HEAD.size + length], type=Superblock)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None
    return superblock if version == VERSION and superblock.is_consistent() else None


def _newer(location: str, version: int) -> NewerFormatError:
    what = f"format version {version}" if version > VERSION else "features"
    return NewerFormatError(
        f"{location} has {what} that this release does not know; use a newer release of fusecache",
        errno.EPROTONOSUPPORT,
    )


async def read_label(device: Device) -> Label:
    """Raises FusecacheError only for a newer format, or if neither copy can be read at all."""
    if device.size_bytes < HEADER_BYTES or not device.holds_data:
        return Label(None, False, 0, SUPERBLOCK_OFFSETS, 0)
    raws, errors = [], []
    for offset in SUPERBLOCK_OFFSETS:
        try:
            raws.append((await device.read(offset, SUPERBLOCK_BYTES)).view())
        except OSError as error:
            raws.append(memoryview(bytes(SUPERBLOCK_BYTES)))
            errors.append(error)
    if len(errors) == len(raws):
        raise FusecacheError(
            f"cannot read {device.location}: {errors[0].strerror}; check the device", errno.EIO
        )
    copies = [decode(raw, device.location) for raw in raws]
    versions = [_HEAD.unpack_from(raw)[2] for raw in raws if raw[: len(MAGIC)] == MAGIC]
    if copies == [None, None] and versions and min(versions) > VERSION:
        raise _newer(device.location, min(versions))
    generations = [-1 if copy is None else copy.generation for copy in copies]
    second_is_worse = generations[1] < generations[0]
    return Label(
        superblock=copies[0 if second_is_worse else 1],
        has_magic=bool(versions),
        damaged_copies=copies.count(None),
        write_order=SUPERBLOCK_OFFSETS[::-1] if second_is_worse else SUPERBLOCK_OFFSETS,
        fingerprint=token_of(raws[1]),
        is_ours=bool(versions) or raws[1][: len(CHOSEN)] == CHOSEN,
    )


async def write_superblock(
    device: Device, superblock: Superblock, token: int, order: tuple[int, ...] = SUPERBLOCK_OFFSETS
) -> int:
    """Writes both copies, each durable before the next is touched. Returns the bytes written."""
    raw = encode(msgspec.structs.replace(superblock, this_device=token))
    for offset in order:
        await device.write(offset, raw)
        await device.flush()
    return len(order) * raw.size


def remembered(location: str) -> bytes:
    """A location as a member keeps it. One that is too long must be named at each start."""
    encoded = os.fsencode(location)
    return encoded if len(encoded) <= MOST_LOCATION_BYTES else b""
