"""The host's claims, and their files in the state directory. docs/format.md has the layout."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Literal

import msgspec

from fusecache.store.checksum import checksum
from fusecache.syscalls import forbid_copy_on_write, fsync_path
from fusecache.text import printable

SLOT_BYTES = 2048
UNKNOWN_POOL = -1  # of a claim that cannot be read

Trust = Literal["all", "dirty", "nothing"]


class Claim(msgspec.Struct, frozen=True):
    """Which pool last used a backing device. The device itself carries no mark of ours."""

    pool: int  # its token; 0 for a mount without a cache
    caches: tuple[str, ...] = ()
    losses: int = 0  # as in the superblock: a cache device that knows of fewer has been left behind
    dirty: bool = False  # the pool may hold data that the device lacks
    # What the cache is still good for. It falls when the device is written while the cache cannot be.
    trust: Trust = "all"
    samples: dict[int, int] = {}  # while it is "dirty", these stand in for those in the log
    generation: int = 0  # as in the superblock: a cache with a lower one is an old copy
    under: str = ""  # the disk under the device's filesystem, by which a clone differs
    image: str = ""  # its name in the pool, if the claim is on an address, where another may come to lie


class ClaimFiles:
    """A file has two slots that are written in place, so that a full filesystem does not stop a change.

    Together they are one JSON object: the first slot opens it and holds a spare copy under a key of its own,
    and the second has the claim's keys. That is the claim as a release without slots reads it.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def _path(self, name: str) -> Path:
        return self._directory / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}.json"

    def read(self, name: str) -> Claim | None:
        return _read(self._path(name))

    def write(self, name: str, claim: Claim) -> None:
        _write(self._path(name), claim)

    def release(self, pool: int, generation: int) -> None:
        """Forgets a pool whose cache devices have all been formatted anew, unless they were an old copy."""
        for path in self._directory.glob("*.json"):
            if (claim := _read(path)) and claim.pool == pool and claim.generation <= generation:
                with contextlib.suppress(OSError):
                    _write(path, Claim(0, under=claim.under))


def _read(path: Path) -> Claim | None:
    try:
        raw = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        raw = b""
    has_slots = len(raw) == 2 * SLOT_BYTES
    body = _body_of(raw[SLOT_BYTES:]) or _body_of(raw[:SLOT_BYTES]) if has_slots else raw
    try:
        return msgspec.json.decode(body, type=Claim)
    except (msgspec.MsgspecError, ValueError):
        return Claim(UNKNOWN_POOL, (printable(str(path)),), dirty=True)


def _slots(body: bytes) -> tuple[bytes, bytes]:
    sealed = b'"checksum":"%016x",%s' % (checksum(body), body[1:])
    return (b'{"spare":{%s,' % sealed).ljust(SLOT_BYTES - 1) + b"\n", sealed.ljust(SLOT_BYTES - 1) + b"\n"


def _body_of(slot: bytes) -> bytes:
    """Nothing, unless the slot is sound."""
    body = b"{" + slot.partition(b'",')[2].rstrip(b" ,\n")
    return body if slot in _slots(body) else b""


def _write(path: Path, claim: Claim) -> None:
    while len((slots := _slots(msgspec.json.encode(claim)))[0]) > SLOT_BYTES and claim.caches:
        claim = msgspec.structs.replace(claim, caches=claim.caches[:-1])  # they only serve messages
    with contextlib.suppress(FileNotFoundError, PermissionError), path.open("r+b", buffering=0) as file:
        old = file.read()
        if len(old) == 2 * SLOT_BYTES:
            # The slot that a reader would take is touched last.
            for number in (0, 1) if _body_of(old[SLOT_BYTES:]) else (1, 0):
                os.pwrite(file.fileno(), slots[number], number * SLOT_BYTES)
                os.fdatasync(file.fileno())
            return
    _create(path, b"".join(slots))


def _create(path: Path, content: bytes) -> None:
    made = [directory for directory in path.parents if not directory.exists()]
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    with draft.open("wb") as file:
        forbid_copy_on_write(file.fileno())
        file.write(content)
    fsync_path(draft)
    draft.replace(path)
    for directory in (path.parent, *(each.parent for each in made)):
        fsync_path(directory)
