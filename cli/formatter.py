"""The work of `fusecache format`. Nothing is changed until every device has passed every check."""

import errno
import os
import stat
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from uuid import UUID

import click

from fusecache.devices.core import Device
from fusecache.devices.uri import is_uri
from fusecache.engine.host.host import LocalHost
from fusecache.engine.manage.offline import Contents, survey
from fusecache.errors import FusecacheError
from fusecache.store.formatting import format_pool
from fusecache.store.superblock import Superblock
from fusecache.text import printable, shell_word
from fusecache.units import format_size
from fusecache_cli import cachefile
from fusecache_cli.contents import other_data_in


@dataclass(frozen=True)
class Request:
    sizes: dict[str, int]  # by path
    bucket_bytes: int
    uuid: UUID | None
    label: str
    reserve: bool
    force: bool
    discard_dirty: bool
    mirror: bool


def planned_sizes(paths: Sequence[str], size_bytes: int | None) -> dict[str, int]:
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise click.UsageError("The same cache device is named twice.")
    return {path: _planned_size(path, size_bytes) for path in paths}


def _planned_size(path: str, size_bytes: int | None) -> int:
    if is_uri(path):
        raise FusecacheError(
            f"{printable(path)} can only be a backing device; a cache is a file or a block device"
        )
    try:
        status = os.stat(path)
    except FileNotFoundError:
        # A mistyped device name must not become a file in /dev, which is RAM.
        if os.path.realpath(path).startswith("/dev/") and not os.path.realpath(path).startswith("/dev/shm/"):
            raise FusecacheError(f"there is no device {printable(path)}; `lsblk` lists them") from None
        if size_bytes is None:
            raise FusecacheError(f"{printable(path)} does not exist; give --size to create it") from None
        return size_bytes
    if stat.S_ISBLK(status.st_mode):
        with open(path, "rb") as device:
            whole = device.seek(0, os.SEEK_END)
        if (size_bytes or 0) > whole:
            raise FusecacheError(f"{printable(path)} has only {format_size(whole)}; leave out --size")
        return whole if size_bytes is None else size_bytes
    if not stat.S_ISREG(status.st_mode):
        raise FusecacheError(
            f"{printable(path)} is not a file or a block device; name one, such as /ssd/cache.bin"
        )
    if size_bytes is None and not status.st_size:
        raise FusecacheError(f"{printable(path)} is empty; give --size")
    return status.st_size if size_bytes is None else size_bytes


async def format_caches(host: LocalHost, request: Request) -> Superblock:
    async with AsyncExitStack() as stack:
        devices = {}
        for path in request.sizes:
            if not os.path.exists(path):
                stack.enter_context(cachefile.created(path))
            devices[path] = await host.open(path)
            stack.push_async_callback(host.close, devices[path])
        everything = list(devices.values())
        found = [await survey(host, device, everything) for device in everything]
        # Dirty data comes first, or the user would be told of --force only to meet a second refusal.
        for device, contents in zip(everything, found, strict=True):
            _refuse_to_lose_dirty_data(device, contents, request)
        for device, contents in zip(everything, found, strict=True):
            _refuse_to_overwrite(device, contents, request)
        for path, device in devices.items():
            if os.path.isfile(path):
                stack.enter_context(cachefile.resized(path, request.sizes[path], reserve=request.reserve))
            await device.measure()
            device.size_bytes = request.sizes[path]
        made = await format_pool(
            everything,
            bucket_bytes=request.bucket_bytes,
            uuid=request.uuid,
            label=request.label,
            mirrored=request.mirror,
        )
    for ended in {contents.ends_pool for contents in found if contents.ends_pool is not None}:
        await host.release_claims(*ended)
    return made


def _refuse_to_lose_dirty_data(device: Device, contents: Contents, request: Request) -> None:
    path = printable(device.location)
    if contents.kind == "dirty" and not request.discard_dirty:
        raise FusecacheError(
            f"{path} is a cache with {format_size(contents.dirty_bytes)} of dirty data\n"
            f"Save that with `fusecache recover {shell_word(device.location)}`, "
            "or lose it with --discard-dirty-data.",
            errno.EEXIST,
        )
    if contents.kind == "unknown" and not request.discard_dirty:
        raise FusecacheError(
            f"{path} is a cache that may hold dirty data: {printable(contents.reason)}\n"
            "To format it all the same, add --discard-dirty-data.",
            errno.EEXIST,
        )


def _refuse_to_overwrite(device: Device, contents: Contents, request: Request) -> None:
    path = printable(device.location)
    if device.read_only:
        raise FusecacheError(f"{path} is read-only; name another device", errno.EROFS)
    if request.force:
        return
    if contents.kind == "clean":
        raise FusecacheError(
            f"{path} is already a cache, with no dirty data; mount it as it is, or add --force to empty it",
            errno.EEXIST,
        )
    if contents.kind == "no cache" and (what := other_data_in(device.location)):
        raise FusecacheError(
            f"{path} holds {what}; add --force to destroy that\n"
            "If it is the disk to be cached, do not format it: name it to `fusecache mount` with --backing.",
            errno.EEXIST,
        )
