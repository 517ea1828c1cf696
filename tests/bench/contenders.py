"""The servers that are measured. Each gives fio a file."""

import contextlib
import json
import os
import signal
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tests.bench.rig import KIB, BenchError, Rig, is_mounted, process_figure, run, wait_until

FUSECACHE = (sys.executable, "-m", "fusecache_cli")
OURS, LIMIT, QEMU, RCLONE, NBDKIT, BARE = "fusecache", "limit", "qemu", "rclone", "nbdkit", "bare"


@dataclass
class Contender:
    name: str
    target: Path | str | list[Path]  # a file, an NBD URI, or several files
    size_bytes: int
    pids: list[int] = field(default_factory=list)


def bare(file: Path) -> Contender:
    return Contender(BARE, file, file.stat().st_size)


def through_loop(rig: Rig, contender: Contender) -> Contender:
    assert isinstance(contender.target, Path)
    return Contender(contender.name, rig.loop(contender.target), contender.size_bytes, contender.pids)


def limit(rig: Rig, file: Path, bytes_per_second: float = 0, seek_seconds: float = 0) -> Contender:
    program, mountpoint = rig.disk / "limit", rig.folder(rig.tmpfs, "limit")
    if not program.exists():
        libraries = run("pkg-config", "--cflags", "--libs", "fuse3", "liburing").split()
        run("cc", "-O2", "-o", program, Path(__file__).with_name("limit.c"), *libraries)
    how = "copy" if file.is_relative_to(rig.tmpfs) else "direct"
    pid = rig.serve(mountpoint, program, file, mountpoint, how, bytes_per_second, seek_seconds)
    return Contender(LIMIT, mountpoint / "data", file.stat().st_size, [pid])


def qemu(rig: Rig, file: Path) -> Contender:
    mountpoint = rig.sparse_file(rig.tmpfs, 0)
    direct = "off" if file.is_relative_to(rig.tmpfs) else "on"
    source = f"driver=file,node-name=disk,filename={file},aio=io_uring,cache.direct={direct}"
    export = f"type=fuse,id=export,node-name=disk,mountpoint={mountpoint},writable=on,allow-other=off"
    pid = rig.serve(mountpoint, "qemu-storage-daemon", "--blockdev", source, "--export", export)
    return Contender(QEMU, mountpoint, file.stat().st_size, [pid])


def rclone(rig: Rig, file: Path, place: Path) -> Contender:
    mountpoint, cache = rig.folder(rig.tmpfs, "rclone"), rig.folder(place, "rclone-cache")
    options = ["--vfs-cache-mode", "full", "--cache-dir", cache, "--vfs-write-back", "1h", "--config", ""]
    pid = rig.serve(mountpoint, "rclone", "mount", file.parent, mountpoint, *options)
    return Contender(RCLONE, mountpoint / file.name, file.stat().st_size, [pid])


def nbd_server(rig: Rig, *arguments: object, temporary: Path | None = None) -> tuple[str, int]:
    folder = rig.folder(rig.tmpfs, "nbd")
    environment = ["env", f"TMPDIR={temporary or folder}"]
    command = ["nbdkit", "--foreground", "--unix", folder / "socket", "--pidfile", folder / "pid", *arguments]
    pid = rig.spawn(*environment, *command, ready=(folder / "pid").exists)
    return f"nbd+unix:///?socket={folder}/socket", pid


def nbdkit(rig: Rig, file: Path, place: Path) -> Contender:
    options = ["cache=writeback", "cache-on-read=true", "cache-min-block-size=4K"]
    uri, server = nbd_server(rig, "--filter=cache", "file", file, *options, temporary=place)
    mountpoint = rig.folder(rig.tmpfs, "nbdfuse")
    pid = rig.serve(mountpoint, "nbdfuse", mountpoint / "data", uri)
    return Contender(NBDKIT, mountpoint / "data", file.stat().st_size, [server, pid])


def formatted(rig: Rig, place: Path, size_bytes: int) -> Path:
    """Written once beforehand, as a cache in long use is: a first write to reserved space costs more."""
    path = rig.written_file(place, size_bytes, zeros=True)
    run(*FUSECACHE, "format", path)
    return path


class Mount:
    """A fusecache mount. Its backing devices are named `data`, `data1`, `data2` and so on."""

    def __init__(self, rig: Rig, cache: Path, backings: list[Path | str], *options: str) -> None:
        self.path, self.cache = rig.folder(rig.tmpfs, "mount"), cache
        self.names = [f"data{number or ''}" for number in range(len(backings))]
        self.image = self.path / "data"
        named = [f"--backing={name}={each}" for name, each in zip(self.names, backings, strict=True)]
        rig.callback(self.stop)
        self.start(*named, *options)

    def start(self, *options: str) -> None:
        run(*FUSECACHE, "mount", self.path, "--cache", self.cache, *options)

    def stop(self) -> None:
        if is_mounted(self.path):
            try:
                self.run("umount", "--keep-dirty")
            except BenchError:
                run("fusermount3", "-uz", self.path)

    def kill(self) -> None:
        """Server and supervisor alike, which leaves a dead mount."""
        server, supervisor = self.pids
        os.kill(server, signal.SIGSTOP)  # or it would notice that it is alone, and stop cleanly
        os.kill(supervisor, signal.SIGKILL)
        with contextlib.suppress(ProcessLookupError):
            os.kill(server, signal.SIGKILL)
        wait_until(lambda: not _holds_files(server) and not _holds_files(supervisor), "the server's end")

    def run(self, command: str, *arguments: object) -> str:
        return run(*FUSECACHE, command, self.path, *arguments)

    def set(self, file: str, value: object) -> None:
        (self.path / "control" / file).write_text(f"{value}\n")

    def status(self) -> Any:
        return json.loads((self.path / "control/pool/status").read_text())

    def total(self, figure: str) -> int:
        return sum(device[figure] for device in self.status()["devices"])

    @property
    def pids(self) -> list[int]:
        server = self.status()["pid"]
        return [server, process_figure(server, "status", "PPid")]

    @property
    def resident_bytes(self) -> int:
        return process_figure(self.pids[0], "status", "VmRSS") * KIB

    def contender(self, name: str = OURS, size_bytes: int | None = None) -> Contender:
        images = [self.path / each for each in self.names]
        whole = self.total("size_bytes")
        return Contender(name, images if images[1:] else self.image, size_bytes or whole, self.pids)


def _holds_files(pid: int) -> bool:
    try:
        return bool(os.listdir(f"/proc/{pid}/fd")) or len(os.listdir(f"/proc/{pid}/task")) > 1
    except OSError:
        return False
