"""The files that we keep in /etc. Each says in its first line whose it is, and no other is ever touched."""

import contextlib
import json
import os
from pathlib import Path

import msgspec

from fusecache.errors import FusecacheError
from fusecache.syscalls import fsync_path
from fusecache.text import printable
from fusecache_cli.boot import quoting, system

SHEBANG = "#!/bin/sh\n"
SEARCHED = ("systemd/system/*", "systemd/system/*.d/*", "udev/rules.d/*")


class Hidden(msgspec.Struct):
    name: str  # of its image
    link: str
    claim: str  # the name of the host's claim on it, for when it is not plugged in


class Record(msgspec.Struct):
    """What `disable` must know when the pool is not there to be asked."""

    state_directory: str = ""
    caches: list[str] = []
    units: list[str] = []
    guarded: list[str] = []  # folders that were not immutable before
    hidden: list[Hidden] = []


def heading(mountpoint: str | None) -> str:
    """None is for a file that all pools share."""
    owner = quoting.slug(mountpoint) if mountpoint else "all pools"
    return f"# Written by `fusecache enable` for {owner}. Edits will be lost.\n"


def is_ours(path: str, mountpoint: str | None) -> bool:
    file = system.place(path)
    with contextlib.suppress(OSError):
        if file.is_file() and not file.is_symlink():
            return file.read_bytes().removeprefix(SHEBANG.encode()).startswith(heading(mountpoint).encode())
    return False


def belonging_to(mountpoint: str, top: str = "/etc") -> list[str]:
    """A pool's files, and after them the links to those."""
    base = system.place(top)
    paths = (f"{top}/{each.relative_to(base)}" for pattern in SEARCHED for each in sorted(base.glob(pattern)))
    found = [path for path in paths if is_ours(path, mountpoint)]
    names = {f"../{os.path.basename(path)}" for path in found}
    links = (each for each in sorted(base.glob("systemd/system/*.wants/*")) if each.is_symlink())
    return found + [f"{top}/{each.relative_to(base)}" for each in links if os.readlink(each) in names]


def content_of(path: str) -> str | Path | None:
    """A link's content is a Path."""
    file = system.place(path)
    if file.is_symlink():
        return file.readlink()
    return os.fsdecode(file.read_bytes()) if file.exists() else None


def put(path: str, content: str | Path | None) -> None:
    """Durably, and whole or not at all. None removes the file."""
    file = system.place(path)
    draft = file.with_name(".fusecache-draft")
    file.parent.mkdir(parents=True, exist_ok=True)
    draft.unlink(missing_ok=True)
    if content is None:
        file.unlink(missing_ok=True)
    elif isinstance(content, Path):
        draft.symlink_to(content)
    else:
        draft.write_bytes(os.fsencode(content))
        draft.chmod(0o755 if content.startswith(SHEBANG) else 0o644)
        fsync_path(draft)
    if content is not None:
        draft.replace(file)
    fsync_path(file.parent)
    if content is None and file.parent.name.endswith(
        (".device.d", ".mount.d", ".service.d", ".wants", "fusecache")
    ):
        with contextlib.suppress(OSError):
            file.parent.rmdir()


def record_path(mountpoint: str) -> str:
    return f"/etc/fusecache/{quoting.slug(mountpoint)}.json"


def read_record(mountpoint: str) -> Record | None:
    path = record_path(mountpoint)
    try:
        return msgspec.convert(json.loads(system.place(path).read_bytes()), Record)
    except FileNotFoundError:
        return None
    except (ValueError, msgspec.MsgspecError):
        raise FusecacheError(f"{printable(path)} is damaged; remove it, and run `fusecache enable`") from None


def record_text(record: Record) -> str:
    """By way of `json`, since a path need not be UTF-8."""
    return json.dumps(msgspec.to_builtins(record), indent=2) + "\n"
