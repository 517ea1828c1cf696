"""`fusecache scrub`."""

import errno
import json

import click

from fusecache.errors import FusecacheError
from fusecache.text import counted
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument


@click.command("scrub")
@mnt_argument
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def command(mnt: str, as_json: bool) -> None:
    """Verify all that a running pool holds, and repair it.

    Reads the metadata and every copy of every cached block, slowly while the
    images are in use. Damaged clean blocks are dropped, and dirty ones repaired
    from the mirror. Dirty blocks with no good copy are listed, and the exit
    status is then 1.

    \b
    Example:
      fusecache scrub /mnt/fc
    """
    client = Client(mnt)
    client.run("Scrubbing", "pool/scrub")
    found = json.loads(client.read("pool/last_scrub"))
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        repaired = counted(found["repaired_blocks"], "block")
        checked, lost = format_size(found["checked_bytes"]), found["lost_blocks"]
        click.echo(f"Checked {checked}: {repaired} repaired, {lost} lost.")
    if found["lost_blocks"]:
        raise FusecacheError(
            "some dirty data has no good copy, and those ranges give EIO\n"
            "Overwrite them, or give them up with `fusecache drain --discard-dirty-data`.",
            errno.EUCLEAN,
        )
