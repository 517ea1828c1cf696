"""fusecache format"""

import os
import stat
from uuid import UUID

import click

from fusecache import values
from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache.tunables import POOL_TUNABLES
from fusecache.units import format_size
from fusecache_cli.offline import caches_argument, run_offline
from fusecache_cli.params import SIZE, Parsed

LABEL = Parsed("text", lambda text: values.parse_value("label", POOL_TUNABLES["label"], text)[0])


@click.command("format")
@caches_argument
@click.option("--size", type=SIZE, help="Of each cache device. Default: the size that it has.")
@click.option("--bucket", type=SIZE, default="512k", help="The unit of reuse, 16k to 16M. Default: 512k.")
@click.option("--cset-uuid", "uuid", type=click.UUID, help="The pool's UUID. Default: a random one.")
@click.option("--label", type=LABEL, default="", help="A note of your own, up to 31 bytes.")
@click.option(
    "--sparse", is_flag=True, help="Do not reserve a file's space. A full disk then fails the cache."
)
@click.option("--mirror", is_flag=True, help="Keep dirty data on two of the devices.")
@click.option("--force", is_flag=True, help="Overwrite other data, or a cache with no dirty data.")
@click.option(
    "--discard-dirty-data", "discard_dirty", is_flag=True, help="Overwrite a cache and LOSE its dirty data."
)
def command(
    caches: tuple[str, ...],
    size: int | None,
    bucket: int,
    uuid: UUID | None,
    label: str,
    sparse: bool,
    mirror: bool,
    force: bool,
    discard_dirty: bool,
) -> None:
    """Make the cache devices of a new pool.

    Each CACHE is a block device or a file. A file is created if need be, and its
    space is reserved. Backing devices are never formatted: just name them to
    `mount`. Prints the RAM that the pool will need, and then its UUID.

    \b
    Examples:
      fusecache format /ssd/cache.bin --size 20G
      fusecache format /dev/nvme0n1p3 /dev/nvme1n1p3 --mirror
    """
    from fusecache.devices.sharing import one_disk_warning
    from fusecache.store import geometry
    from fusecache.store.formatting import check_mirror
    from fusecache.store.store import check_memory
    from fusecache_cli import formatter

    if size is not None and 0 < size < geometry.BLOCK_BYTES:
        raise FusecacheError(f"a cache of {size} bytes is too small; add a unit, as in --size {size}G")
    sizes = formatter.planned_sizes(caches, size)
    buckets = geometry.check_sizes(list(sizes.values()), bucket)
    if mirror:
        check_mirror([geometry.buckets_in(each, bucket) for each in sizes.values()], bucket)
    click.echo(f"RAM needed: {format_size(geometry.memory_bytes(buckets, bucket))}")
    check_memory(buckets, bucket)
    request = formatter.Request(sizes, bucket, uuid, label, not sparse, force, discard_dirty, mirror)
    made = run_offline(lambda host: formatter.format_caches(host, request))
    for member, (path, size_bytes) in zip(made.members, sizes.items(), strict=True):
        mode = os.stat(path).st_mode
        warning = "; other users can read it, so consider `chmod 600`" if mode & stat.S_IROTH else ""
        click.echo(f"{member.name}:     {printable(path)}, {format_size(size_bytes)}{warning}")
    if mirror and (warning := one_disk_warning(caches)):
        click.echo(f"fusecache: warning: {warning}", err=True)
    click.echo(f"UUID:       {made.uuid}")
