"""`fusecache drain`, and the draining that `umount` does first."""

import errno

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.progress import progress


def drain(
    client: Client, name: str | None = None, *, timeout: float | None = None, discard_dirty: bool = False
) -> None:
    """Wait until what is dirty now, on one device or on all, is safe on the backing device."""
    if name is not None:
        client.device(name)
    tag = client.start(f"{name or 'pool'}/drain", ["discard-dirty-data"] if discard_dirty else [])
    with progress(f"Draining {name or 'all devices'}") as report:
        jobs = client.wait(tag, report, timeout)
    for job in jobs:
        for note in job["notes"]:
            click.echo(printable(note), err=True)
        if job["state"] == "running":
            left = format_size(job["total_bytes"] - job["done_bytes"])
            raise FusecacheError(f"time is up with {left} left to drain", errno.ETIMEDOUT)
        if job["state"] == "failed":
            raise FusecacheError(job["error"], errno.EIO)


@click.command("drain")
@click.argument("mnt", type=click.Path())
@click.argument("name", required=False)
@click.option("--timeout", type=float, help="Stop waiting after this long, and exit with 1.")
def command(mnt: str, name: str | None, timeout: float | None) -> None:
    """Write dirty data to the backing devices, and wait for it.

    \b
    Example:
      fusecache drain /mnt/fc data --timeout 600
    """
    drain(Client(mnt), name, timeout=timeout)
