"""`fusecache unregister`."""

import os

import click

from fusecache_cli.client import Client
from fusecache_cli.enable import remind
from fusecache_cli.live import DISCARD_WORD, discard_option, mnt_argument, name_argument


@click.command("unregister")
@mnt_argument
@name_argument
@discard_option
def command(mnt: str, name: str, discard_dirty: bool) -> None:
    """Remove a backing device or a cache device from a mount.

    A backing device is drained first, and then holds all of the image's bytes.
    Its image must not be open, but an idle device of `fusecache loop` is released.
    A cache device, such as cache1, is emptied first, while the images stay in use.

    \b
    Examples:
      fusecache unregister /mnt/fc data
      fusecache unregister /mnt/fc cache1
    """
    from fusecache.fs.ending import release_idle_loops

    client = Client(mnt)
    client.member(name)
    release_idle_loops(os.path.join(os.path.realpath(mnt), name), lambda: client.opens(name))
    client.run(f"Removing {name}", f"{name}/unregister", [DISCARD_WORD] if discard_dirty else [])
    remind(mnt)
