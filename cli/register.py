"""`fusecache register`."""

import click

from fusecache_cli.client import Client
from fusecache_cli.enable import remind
from fusecache_cli.live import in_quotes, mnt_argument
from fusecache_cli.params import BACKING, LOCATION, MODE, NamedDevice


@click.command("register")
@mnt_argument
@click.option("--cache", type=LOCATION, help="A cache device that `fusecache format` has prepared.")
@click.option(
    "--backing", type=BACKING, help="A file, block device or NBD URI; NAME defaults to its base name."
)
@click.option("--mode", type=MODE, help="writethrough (the default), writeback, writearound or none.")
def command(mnt: str, cache: str | None, backing: NamedDevice | None, mode: str | None) -> None:
    """Add a backing device or a cache device to a running mount.

    The pool remembers it, so the next `mount` brings it back.

    \b
    Examples:
      fusecache register /mnt/fc --backing logs=/hdd/logs.img --mode writeback
      fusecache format /ssd2/cache.bin --size 20G
      fusecache register /mnt/fc --cache /ssd2/cache.bin
    """
    if cache is not None and backing is None:
        if mode is not None:
            raise click.UsageError("--mode belongs to a backing device; leave it out with --cache")
        Client(mnt).write("register_cache", in_quotes(cache))
    elif backing is not None and cache is None:
        name = [] if backing.name is None else [backing.name]
        words = [*name, backing.location, *([f"mode={mode}"] if mode else [])]
        Client(mnt).write("register_dev", " ".join(map(in_quotes, words)))
    else:
        raise click.UsageError("give either --cache CACHE or --backing [NAME=]DEVICE")
    remind(mnt)
