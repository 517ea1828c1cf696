"""Finds a cache device that has no stable name, as in a virtual machine, by the token in its superblock."""

import contextlib
import os

from fusecache.devices.identity import block_devices
from fusecache.errors import FusecacheError
from fusecache.text import printable

PREFIX = "TOKEN="


def name_of(path: str) -> str:
    if (token := _token_at(path)) is None:
        raise FusecacheError(f"cannot read the superblock of {printable(path)}; check the device")
    return f"{PREFIX}{token:x}"


def path_of(name: str) -> str:
    """Any other name, and one that no device answers to, leads to no device but itself."""
    if not name.startswith(PREFIX):
        return name
    token = int(name.removeprefix(PREFIX), 16)
    return next((path for path in block_devices("") if _token_at(path) == token), f"/dev/disk/{name}")


def _token_at(path: str) -> int | None:
    from fusecache.store.geometry import SUPERBLOCK_BYTES, SUPERBLOCK_OFFSETS
    from fusecache.store.superblock import decode

    with contextlib.suppress(OSError, FusecacheError), open(os.open(path, os.O_NONBLOCK), "rb") as device:
        for offset in SUPERBLOCK_OFFSETS:
            raw = os.pread(device.fileno(), SUPERBLOCK_BYTES, offset).ljust(SUPERBLOCK_BYTES)
            if superblock := decode(memoryview(raw), path):
                return superblock.this_device
    return None
