"""Makes cache devices. Only superblocks are written: a new seed makes all older pages of a log void."""

import contextlib
import errno
import secrets
from collections.abc import Iterable, Iterator, Sequence
from uuid import UUID, uuid4

from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.errors import FusecacheError
from fusecache.store import geometry
from fusecache.store.geometry import DEFAULT_BUCKET_BYTES, SUPERBLOCK_OFFSETS
from fusecache.store.superblock import (
    CHOSEN,
    Label,
    Member,
    NewerFormatError,
    Ring,
    Superblock,
    first_epochs,
    read_label,
    remembered,
    token_of,
    write_superblock,
)
from fusecache.units import format_size


def place_rings(
    members: Iterable[Member], slots: int, bucket_bytes: int, current: Sequence[Ring] = ()
) -> tuple[Ring, ...]:
    """The log's two copies, on the two largest devices that can spare the room, or both on the only one.

    A current ring that fits is kept, and a new one overlaps none, since those are in use until the move.
    Returns fewer than two if there is no room.
    """
    need = geometry.ring_buckets(slots, bucket_bytes)
    by_size = sorted(members, key=lambda member: (-member.buckets, member.number))
    homes = [member for member in by_size if 2 * need <= member.buckets] or by_size[:1]
    rings: list[Ring] = []
    for home in homes if homes[1:] else homes * 2:
        taken = [ring for ring in (*current, *rings) if ring.member == home.number]
        kept = [ring for ring in taken if ring not in rings and need <= ring.buckets <= 2 * need]
        fitting = [
            Ring(home.number, first, need)
            for first in sorted({0, *(ring.first_bucket + ring.buckets for ring in taken)})
            if first + need <= home.buckets
            and all(
                first + need <= ring.first_bucket or first >= ring.first_bucket + ring.buckets
                for ring in taken
            )
        ]
        rings += (kept + fitting)[:1]
    return tuple(rings[:2])


def check_mirror(device_buckets: list[int], bucket_bytes: int) -> None:
    """Refuses devices of which no two can each hold a copy of the dirty data and of the log."""
    if len(device_buckets) < 2:
        raise FusecacheError(
            "a mirror keeps dirty data on two cache devices, and this pool has only one; add another first"
        )
    need = geometry.ring_buckets(sum(device_buckets) * bucket_bytes // geometry.BLOCK_BYTES, bucket_bytes)
    if sorted(device_buckets)[-2] < 2 * need:
        least = format_size(geometry.data_offset(bucket_bytes) + 2 * need * bucket_bytes)
        raise FusecacheError(
            f"a mirror needs two cache devices of at least {least} in this pool, since each holds a copy of "
            "the log; use a larger second one"
        )


async def _old_label(device: Device) -> Label:
    try:
        return await read_label(device)
    except NewerFormatError:
        return Label(None, True, 0, SUPERBLOCK_OFFSETS, 0)


async def format_pool(
    devices: Sequence[Device],
    *,
    bucket_bytes: int = DEFAULT_BUCKET_BYTES,
    uuid: UUID | None = None,
    label: str = "",
    token: int | None = None,
    mirrored: bool = False,
    successor: bytes | None = None,
) -> Superblock:
    """Overwrites whatever the devices hold. A `token` makes the result repeatable, for simulations."""
    geometry.check_sizes([device.size_bytes for device in devices], bucket_bytes)
    if mirrored:
        check_mirror(
            [geometry.buckets_in(device.size_bytes, bucket_bytes) for device in devices], bucket_bytes
        )
    labels = [await _old_label(device) for device in devices]
    token = secrets.randbits(63) if token is None else token
    for number, device in enumerate(devices):
        if number and not labels[number].is_ours and device.holds_data:
            labels[number] = await _mark_as_chosen(device, token)
    members: list[Member] = []
    for number, (device, old) in enumerate(zip(devices, labels, strict=True)):
        first, count = (
            sum(each.buckets for each in members),
            geometry.buckets_in(device.size_bytes, bucket_bytes),
        )
        own = token_of(b"device %d" % number, token)
        members.append(
            Member(number, own, first, count, remembered(device.location), "live", old.fingerprint)
        )
    slots = sum(member.buckets for member in members) * bucket_bytes // geometry.BLOCK_BYTES
    superblock = Superblock(
        uuid=uuid or uuid4(),
        token=token,
        # Of a device's two copies the later generation wins, also between an old format and a new one.
        generation=1 + max((old.superblock.generation for old in labels if old.superblock), default=0),
        losses=0,
        bucket_bytes=bucket_bytes,
        members=tuple(members),
        rings=place_rings(members, slots, bucket_bytes),
        epochs=first_epochs(token),
        log_start=0,
        log_flushed=0,
        label=label,
        departed=(),
        this_device=members[0].token,
        mirrored=mirrored,
        successor=successor,
    )
    # The first superblock commits the format: a start adopts the devices that it did not reach.
    for member, device, old in zip(members, devices, labels, strict=True):
        members[member.number] = replace(member, adopts=None)
        superblock = replace(superblock, members=tuple(members))
        with _write_errors(device):
            order = SUPERBLOCK_OFFSETS if member.number else old.write_order
            await write_superblock(device, superblock, member.token, order)
    # From here on, no device is to be adopted.
    for member, device in zip(members[:-1], devices, strict=False):
        with _write_errors(device):
            await write_superblock(device, superblock, member.token)
    return superblock


async def _mark_as_chosen(device: Device, token: int) -> Label:
    """Gives a device a fingerprint that no other content has. Zeros would say nothing of whose it is."""
    with _write_errors(device):
        await device.write(SUPERBLOCK_OFFSETS[1], (CHOSEN + b"%d" % token).ljust(geometry.BLOCK_BYTES, b"\0"))
        await device.flush()
    return await read_label(device)


@contextlib.contextmanager
def _write_errors(device: Device) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FusecacheError(
            f"cannot write to {device.location}: {error.strerror}; check the device and its free space",
            error.errno or errno.EIO,
        ) from error
