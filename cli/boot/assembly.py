"""The steps of `setup` before `enable`. Each is skipped if it is done, and undone if a later one fails."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import click

from fusecache.devices.uri import is_uri, shown
from fusecache.engine.identity.matching import same_location
from fusecache.errors import FusecacheError
from fusecache.fs import mounting, mounttable
from fusecache.fs.loops import Loop, loops_over
from fusecache.statedir import state_directory
from fusecache.store.geometry import SUPERBLOCK_OFFSETS
from fusecache.store.superblock import MAGIC
from fusecache.text import printable, shell_word
from fusecache_cli.boot import disks, files, fstab, system
from fusecache_cli.boot.waiting import await_device
from fusecache_cli.client import Client
from fusecache_cli.contents import other_data_in, signature_of
from fusecache_cli.live import in_quotes


class Setup:
    def __init__(self, mountpoint: str, name: str, backing: str, note: Callable[[str], None]) -> None:
        self._mountpoint, self._name, self._backing, self._note = mountpoint, name, backing, note
        self._image = os.path.join(mountpoint, name)
        self._undo: list[Callable[[], object]] = []

    @property
    def has_changed(self) -> bool:
        return bool(self._undo)

    def __enter__(self) -> "Setup":
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """It stops at a step that cannot be undone, so a cache is never removed before it has drained."""
        try:
            while kind and self._undo:
                self._undo.pop()()
        except (FusecacheError, OSError) as error:
            self._note(f"the earlier steps stay, as one could not be undone: {error}")

    def run(self, cache: str, size_bytes: int | None, mode: str | None, folder: str | None) -> str:
        """Returns the loop device."""
        self._refuse_early(cache, folder)
        if record := files.read_record(self._mountpoint):
            self._resume(record.units)
        self._make_folder(self._mountpoint)
        if not mounting.is_served(self._mountpoint):
            self._format(cache, size_bytes)
            self._fusecache("mount", f"--cache={cache}", "--", self._mountpoint)
            self._undo.append(self._unmount)
        elif not any(
            same_location(cache, each["path"]) for each in Client(self._mountpoint).status()["caches"]
        ):
            raise FusecacheError(
                f"{printable(self._mountpoint)} runs with another cache; name that, or another mount point"
            )
        self._register(mode)
        loop = self._attach()
        if folder:
            self._mount(loop, folder)
        return loop.node

    def _refuse_early(self, cache: str, folder: str | None) -> None:
        if same_location(cache, self._backing):
            raise FusecacheError("the cache and the backing device are the same; name a fast and a slow one")
        if not is_uri(self._backing):
            os.stat(self._backing)
        if folder:
            fstab.line_for(folder, self._mountpoint)
            for path in (cache, self._backing, sys.prefix, __file__, str(state_directory())):
                if not is_uri(path) and mounttable.lies_in(os.path.realpath(path), folder):
                    raise FusecacheError(
                        f"a mount at {printable(folder)} would cover {printable(path)}; choose another --at"
                    )

    def _resume(self, units: list[str]) -> None:
        """Or `enable` would drop the layers that are stopped. If the pool fails, `mount` says why."""
        with contextlib.suppress(FusecacheError):
            if units:
                system.run("systemctl", "start", "--", *units)

    def _fusecache(self, *words: str) -> str:
        """In a process of its own, since `mount` forks."""
        result = subprocess.run([*system.PYTHON, "fusecache_cli", *words], capture_output=True)
        said = os.fsdecode(result.stderr).strip()
        if result.returncode:
            *notes, error = f"\n{said}".split("\nfusecache: ")
            for text in filter(None, notes):
                self._note(text)
            raise FusecacheError(error.strip() or f"`fusecache {words[0]}` was killed")
        if said:
            click.echo(said, err=True)
        return os.fsdecode(result.stdout)

    def _make_folder(self, path: str) -> None:
        for folder in [*reversed(Path(path).parents), Path(path)]:
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                self._undo.append(folder.rmdir)

    def _format(self, cache: str, size_bytes: int | None) -> None:
        if is_uri(cache) or os.path.isdir(cache):
            raise FusecacheError(
                f"{printable(shown(cache))} cannot be a cache; name a file or a block device"
            )
        old_bytes = os.path.getsize(cache) if os.path.exists(cache) else None
        if old_bytes is not None and _is_cache(cache):
            return
        if old_bytes is not None and (what := other_data_in(cache)):
            raise FusecacheError(
                f"{printable(cache)} holds {what}; name a blank cache\n"
                f"To destroy that, run `fusecache format --force {shell_word(cache)}` first."
            )
        if not mounttable.lies_in(cache, "/dev"):
            self._make_folder(os.path.dirname(cache))
        size = [] if size_bytes is None else [f"--size={size_bytes}"]
        click.echo(self._fusecache("format", *size, "--", cache), nl=False)
        self._undo.append(lambda: self._blank(cache, old_bytes))

    def _blank(self, cache: str, old_bytes: int | None) -> None:
        if old_bytes is None:
            os.unlink(os.path.realpath(cache))
        elif os.path.isfile(cache):
            os.truncate(cache, 0)
            os.truncate(cache, old_bytes)
        else:
            with open(cache, "rb") as device:
                size_bytes = device.seek(0, os.SEEK_END)
            try:  # this fails where the device would have to write all the zeros
                system.run("fallocate", "--punch-hole", f"--length={size_bytes}", cache)
            except FusecacheError:
                self._note(f"{printable(cache)} stays formatted, as an empty cache")

    def _unmount(self) -> None:
        self._fusecache("umount", "--", self._mountpoint)

    def _register(self, mode: str | None) -> None:
        client, name = Client(self._mountpoint), self._name
        known = next((each for each in client.status()["devices"] if each["name"] == name), None)
        # Once the disk is hidden, its UUID and label lead to the loop device.
        paths = [known["path"], *(loop.node for loop in loops_over(self._image))] if known else []
        if any(same_location(self._backing, each) for each in paths):
            await_device(client, name)
        else:
            client.write("register_dev", f"{in_quotes(name)} {in_quotes(self._backing)}")
            if known is None:
                self._undo.append(lambda: client.run(f"Removing {name}", f"{name}/unregister"))
        if mode and mode != (before := client.device(name)["mode"]):
            client.write(f"{name}/cache_mode", mode)
            self._undo.append(lambda: client.write(f"{name}/cache_mode", before))

    def _attach(self) -> Loop:
        if loops := loops_over(self._image):
            return loops[0]
        loop = Loop(self._fusecache("loop", "--", self._mountpoint, self._name).strip(), self._image)
        self._undo.append(loop.release)
        system.settle()  # udev may read the partitions anew
        return loop

    def _mount(self, loop: Loop, folder: str) -> None:
        if here := [each for each in mounttable.mounts() if each.path == folder]:
            if loop.folder.resolve() in mounttable.disks_under(mounttable.block_device_of(here[-1])):
                return
            raise FusecacheError(
                f"{printable(here[-1].source)} is mounted at {printable(folder)}; "
                "unmount it, or choose another --at"
            )
        node = self._filesystem_on(loop)
        self._make_folder(folder)
        if os.listdir(folder):
            self._note(f"{printable(folder)} is not empty; the filesystem covers what is there")
        system.run("mount", "--source", node, "--target", folder)
        self._undo.append(lambda: system.run("umount", folder))

    def _filesystem_on(self, loop: Loop) -> str:
        found = {node: signature_of(node) or "nothing known" for node in disks.nodes_of(loop.node)}
        nodes = [node for node, what in found.items() if what.startswith("a filesystem")]
        if len(nodes) == 1:
            return nodes[0]
        what = f"{len(nodes)} filesystems" if nodes else f"no filesystem, but {found[loop.node]}"
        what = what.removesuffix(", but nothing known")
        way_out = "Make one with mkfs first" if what == "no filesystem" else "Name a partition"
        raise FusecacheError(
            f"{printable(shown(self._backing))} holds {what}\n"
            f"{way_out}. Or leave out --at, mount from the loop device yourself, and run `fusecache enable`."
        )


def _is_cache(path: str) -> bool:
    with open(os.open(path, os.O_NONBLOCK), "rb") as file:
        return any(os.pread(file.fileno(), len(MAGIC), offset) == MAGIC for offset in SUPERBLOCK_OFFSETS)
