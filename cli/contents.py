"""Whether a file or a block device holds something that its owner would miss."""

import errno
import os
import shutil
import subprocess
from collections.abc import Iterator

from fusecache.text import printable

CHUNK_BYTES = 1 << 20
# More than this is sampled, so that a large blank device is not read whole.
WHOLE_SCAN_BYTES = 256 << 20
SAMPLES = 256


def signature_of(path: str) -> str | None:
    """What blkid recognises, such as `a filesystem (ext4)`. None if nothing, or without blkid."""
    blkid = shutil.which("blkid", path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if not blkid:
        return None
    probe = subprocess.run(
        [blkid, "--probe", "--output", "export", os.path.abspath(path)], capture_output=True
    )
    tags = dict(line.partition("=")[::2] for line in os.fsdecode(probe.stdout).splitlines())
    if "TYPE" in tags:
        kind = "a filesystem" if tags.get("USAGE") == "filesystem" else "a volume"
        return f"{kind} ({printable(tags['TYPE'])})"
    return f"a partition table ({printable(tags['PTTYPE'])})" if "PTTYPE" in tags else None


def other_data_in(path: str) -> str | None:
    """What is there, in a few words, or None if all that was looked at is zeros."""
    if signature := signature_of(path):
        return signature
    with open(path, "rb", buffering=0) as file:
        zeros = bytes(CHUNK_BYTES)
        for offset in _places_to_look(file.fileno()):
            if not zeros.startswith(os.pread(file.fileno(), CHUNK_BYTES, offset)):
                return "other data"
    return None


def _places_to_look(descriptor: int) -> Iterator[int]:
    size_bytes = os.lseek(descriptor, 0, os.SEEK_END)
    offset = 0
    for _ in range(WHOLE_SCAN_BYTES // CHUNK_BYTES):
        offset = _next_data(descriptor, offset, size_bytes)
        if offset >= size_bytes:
            return
        yield offset
        offset += CHUNK_BYTES
    # md RAID, GPT and ZFS keep a label at the very end.
    yield max(size_bytes - CHUNK_BYTES, 0)
    yield from range(offset, size_bytes, max((size_bytes - offset) // SAMPLES, CHUNK_BYTES))


def _next_data(descriptor: int, offset: int, size_bytes: int) -> int:
    try:
        return os.lseek(descriptor, offset, os.SEEK_DATA)
    except OSError as error:
        return size_bytes if error.errno == errno.ENXIO else offset  # a block device knows of no holes
