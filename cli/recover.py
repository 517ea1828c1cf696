"""fusecache recover"""

import errno

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable, shell_word
from fusecache.units import format_size
from fusecache_cli.offline import caches_argument, list_ranges, run_offline
from fusecache_cli.params import BACKING, NamedDevice, ways_out
from fusecache_cli.progress import progress


@click.command("recover")
@caches_argument
@click.option(
    "--backing", "backings", type=BACKING, multiple=True, help="Where a backing device is now. Repeats."
)
@ways_out
def command(
    caches: tuple[str, ...],
    backings: tuple[NamedDevice, ...],
    without: tuple[str, ...],
    trust: tuple[str, ...],
    roll_back: tuple[str, ...],
    discard_of: tuple[str, ...],
    discard_dirty: bool,
) -> None:
    """Write an unmounted cache's dirty data home, without FUSE.

    Afterwards each backing device holds all of its image, and can be used
    without the cache. It is safe to interrupt this and to run it again. After a
    mere crash it is not needed: `mount` goes on where the pool stopped.

    \b
    Examples:
      fusecache recover /ssd/cache.bin
      fusecache recover /ssd/cache.bin --backing data=/moved/disk.img
    """
    from fusecache.control.writes import default_name
    from fusecache.engine.manage.offline import recover_pool
    from fusecache.engine.plan import Plan

    named = [(name or default_name(location), location) for name, location in backings]
    plan = Plan(
        list(caches),
        named,
        without=list(without),
        trust=list(trust),
        roll_back=list(roll_back),
        discard_of=list(discard_of),
        discard_dirty=discard_dirty,
    )
    with progress("Writing home") as report:
        result, written = run_offline(lambda host: recover_pool(host, plan, report))
    for name, written_bytes in written.items():
        outcome = "NOT finished" if name in result.failures else "now clean"
        click.echo(printable(f"{name}: wrote {format_size(written_bytes)} home; {outcome}"))
    for reason in list(result.failures.values())[1:]:  # the first is the command's error
        click.echo(printable(reason))
    list_ranges(result.given_up, "gave up dirty data")
    if result.failures:
        name, reason = next(iter(result.failures.items()))
        if "cannot open" in reason:
            reason += f"\nIf it has moved, add --backing {shell_word(name)}=DEVICE."
        raise FusecacheError(reason, errno.EIO)
    if not written:
        click.echo("This pool has no backing devices, so there was nothing to write.")
