"""`fusecache drain`, and the draining that `umount` does first."""

import errno

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache.units import format_size
from fusecache_cli.client import Client, Json
from fusecache_cli.live import DISCARD_WORD, discard_option, mnt_argument, optional_name_argument
from fusecache_cli.params import SECONDS


def drain(
    client: Client, name: str | None = None, *, timeout: float | None = None, discard_dirty: bool = False
) -> None:
    """Wait until what is dirty now, on one device or on all, is safe on the backing device."""
    if name is not None:
        client.device(name)
    words = [DISCARD_WORD] if discard_dirty else []
    if not client.run(f"Draining {name or 'all devices'}", f"{name or 'pool'}/drain", words, timeout):
        devices = client.status()["devices"] if name is None else [client.device(name)]
        raise FusecacheError(_timed_out(devices), errno.ETIMEDOUT)


def _timed_out(devices: list[Json]) -> str:
    dirty = sorted((each for each in devices if each["dirty_bytes"]), key=lambda each: -each["dirty_bytes"])
    amounts = [f"{format_size(each['dirty_bytes'])} on {printable(each['name'])}" for each in dirty]
    left = ", ".join(amounts[:3] + ["..."] * (len(amounts) > 3)) or "the last flush"
    problems = [problem for each in devices for problem in each["problems"]]
    advice = problems[0] if problems else "Nothing is lost; run this again to go on from here."
    return f"timed out with {left} still to drain\n{advice}"


@click.command("drain")
@mnt_argument
@optional_name_argument
@click.option("--timeout", type=SECONDS, help="Give up after this long, and exit with 1.")
@discard_option
def command(mnt: str, name: str | None, timeout: float | None, discard_dirty: bool) -> None:
    """Write dirty data to the backing devices, and wait for it.

    Returns once all that was dirty at the start is safe on the backing device
    NAME, or on all of them. It runs at full speed, even while background
    writeback is paused. The images stay in use.

    \b
    Example:
      fusecache drain /mnt/fc data --timeout 10m
    """
    drain(Client(mnt), name, timeout=timeout, discard_dirty=discard_dirty)
