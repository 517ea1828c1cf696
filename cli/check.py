"""fusecache check"""

from __future__ import annotations

import errno
import json
from typing import TYPE_CHECKING

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable, shell_word
from fusecache.units import format_size
from fusecache_cli.offline import caches_argument, json_option, list_ranges, run_offline
from fusecache_cli.progress import progress

if TYPE_CHECKING:
    from fusecache.engine.manage.offline import Checked


@click.command("check")
@caches_argument
@json_option
def command(caches: tuple[str, ...], as_json: bool) -> None:
    """Verify all that an unmounted cache holds.

    Reads every copy of the metadata and every cached block, and changes nothing.
    On any damage it lists the image ranges that are touched, and exits with 1.

    \b
    Example:
      fusecache check /ssd/cache.bin
    """
    from fusecache.engine.manage.offline import check_pool

    with progress("Checking") as report:
        checked = run_offline(lambda host: check_pool(host, caches, report), read_only=True)
    if as_json:
        click.echo(_as_json(checked))
    else:
        _show(checked)
    if not checked.sound:
        raise FusecacheError(_verdict(checked, " ".join(map(shell_word, caches))), errno.EUCLEAN)


def _show(checked: Checked) -> None:
    for line in checked.metadata:
        click.echo(printable(line))
    list_ranges(checked.damaged_dirty, "dirty data is damaged")
    list_ranges(checked.damaged_clean, "clean data is damaged")
    list_ranges(checked.lost, "lost earlier, and unreadable until overwritten")
    dirty = f"{format_size(checked.dirty_bytes)} is dirty" if checked.dirty_bytes else "nothing is dirty"
    verdict = "All is sound" if checked.sound else "There is damage"
    click.echo(f"{verdict}. Checked the metadata and {format_size(checked.checked_bytes)} of data; {dirty}.")


def _as_json(checked: Checked) -> str:
    ranges = {
        kind: {name: [{"offset": at, "length": n} for at, n in each] for name, each in by_image.items()}
        for kind, by_image in (
            ("damaged_dirty", checked.damaged_dirty),
            ("damaged_clean", checked.damaged_clean),
            ("lost", checked.lost),
        )
    }
    figures = {"checked_bytes": checked.checked_bytes, "dirty_bytes": checked.dirty_bytes}
    return json.dumps({"sound": checked.sound, **figures, "metadata": checked.metadata, **ranges}, indent=2)


def _verdict(checked: Checked, caches: str) -> str:
    if checked.damaged_dirty:
        return (
            "some dirty data cannot be read, and those ranges give EIO until they are overwritten\n"
            f"`fusecache recover {caches}` saves the rest; with --discard-dirty-data it gives them up."
        )
    if checked.metadata:
        return f"the metadata has faults: {printable(checked.metadata[0])}"
    return "clean data is damaged, but nothing is lost: a mount fetches it again from the backing device"
