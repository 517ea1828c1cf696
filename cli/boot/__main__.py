"""The steps that the units run. Units outlive releases, so these names and arguments stay as they are."""

import contextlib
import os
import select
import signal
import sys
from pathlib import Path

import click

from fusecache.errors import FusecacheError
from fusecache.fs import invocation, mounting, notify, verdict
from fusecache.fs.loops import loops_over
from fusecache.syscalls import pidfd_open
from fusecache_cli import main as cli
from fusecache_cli.boot import members, system
from fusecache_cli.boot.waiting import await_device
from fusecache_cli.client import Client

# The unified hierarchy, and systemd's own where the machine has several.
CONTROL_GROUPS = {
    "": ("/sys/fs/cgroup", "/sys/fs/cgroup/unified"),
    "name=systemd": ("/sys/fs/cgroup/systemd",),
}


@click.group("fusecache_cli.boot")
def steps() -> None:
    """For the units that `fusecache enable` writes."""


@steps.command(context_settings={"ignore_unknown_options": True})
@click.argument("mountpoint")
@click.option("--cache", "caches", multiple=True)
@click.option("--backing", "backings", multiple=True)
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def serve(mountpoint: str, caches: tuple[str, ...], backings: tuple[str, ...], flags: tuple[str, ...]) -> int:
    """Runs the pool, or stands in for it if it was started by hand."""
    if mounting.is_served(mountpoint):
        return _stand_in(_adopt(mountpoint))
    with contextlib.suppress(FileExistsError):  # a dead mount is no folder to makedirs
        os.makedirs(mountpoint)
    if any(each.startswith(members.PREFIX) for each in caches):
        system.settle()
    devices = [f"--cache={members.path_of(each)}" for each in caches]
    # To name a disk that is away would refuse the whole pool.
    devices += [f"--backing={each}" for each in backings if os.path.exists(each.rpartition("=")[2])]
    return cli.run(["mount", "--foreground", *devices, *flags, "--", mountpoint])


@steps.command()
@click.argument("mountpoint")
def adopt(mountpoint: str) -> None:
    if mounting.is_served(mountpoint):
        _adopt(mountpoint)


@steps.command()
@click.argument("image")
@click.argument("sector_bytes")
def attach(image: str, sector_bytes: str) -> int:
    if loops_over(image):
        return 0
    mountpoint, name = os.path.split(image)
    await_device(Client(mountpoint), name)
    status = cli.run(["loop", f"--sector-size={sector_bytes}", "--", mountpoint, name])
    system.settle()  # udev may read the partitions anew, which removes them for a moment
    return status


@steps.command()
@click.argument("image")
def detach(image: str) -> None:
    for loop in loops_over(image):
        if loop.is_claimed():  # a filesystem that could not be unmounted is about to lose its disk
            os.sync()
        loop.release()


def _adopt(mountpoint: str) -> int:
    """Moves the pool from the session that started it, which ends first at a shutdown, into this unit."""
    client = Client(mountpoint)
    supervisor = invocation.supervisor_of(client.status()["pid"])
    _take_in(supervisor)
    _take_in(client.status()["pid"])  # in this order, since the supervisor may start a new server
    return supervisor


def _take_in(pid: int) -> None:
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        for top in CONTROL_GROUPS.get(controllers, ()):
            if (file := Path(top + group, "cgroup.procs")).exists():
                file.write_text(str(pid))
    Path(f"/proc/{pid}/oom_score_adj").write_text(Path("/proc/self/oom_score_adj").read_text())


def _stand_in(supervisor: int) -> int:
    """systemd waits only for a child of its own, so this process lasts as long as the supervisor."""
    ended, place = pidfd_open(supervisor), verdict.open_place(supervisor)

    def pass_on(number: int, frame: object) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(supervisor, number)

    signal.signal(signal.SIGTERM, pass_on)
    notify.ready()
    select.select([ended], [], [])
    if place is not None and (failure := verdict.read(place).failure):
        raise FusecacheError(failure)
    return 0


if __name__ == "__main__":
    cli.prepare_process()
    sys.exit(cli.run(sys.argv[1:], steps))
