"""fusecache verify"""

from __future__ import annotations

import json
import random
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from fusecache.errors import FusecacheError
from fusecache.text import counted, printable
from fusecache.units import SECTOR_BYTES, format_range, format_size
from fusecache_cli.params import RANGE, SECONDS, SIZE
from fusecache_cli.progress import progress

if TYPE_CHECKING:
    from fusecache_cli.verifier import Fault, Target, Verifier

LARGEST_BLOCK_BYTES = 16 << 20
FAULTS_SHOWN = 20
PATH = click.Path(readable=False)


@click.command("verify")
@click.argument("image", type=PATH)
@click.argument("second", type=PATH, required=False, metavar="[DEVICE]")
@click.option("--against", type=PATH, metavar="DEVICE", help="Also compare with this file or block device.")
@click.option("--write", is_flag=True, help="Write random data first. This DESTROYS what is there.")
@click.option("--force", is_flag=True, help="Let --write overwrite a filesystem or a partition table.")
@click.option("--seconds", type=SECONDS, default="3", show_default=True, help="Time for the first pass.")
@click.option("--range", "span", type=RANGE, default="0:", help="The part to test, as in 0:1G. Default: all.")
@click.option("--block-size", type=SIZE, default="4k", show_default=True, help="Size of a request.")
@click.option("--depth", type=click.IntRange(1, 256), default=4, show_default=True, help="Requests at once.")
@click.option("--seed", type=int, help="Visit the blocks in the order of an earlier run.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(
    image: str,
    second: str | None,
    against: str | None,
    write: bool,
    force: bool,
    seconds: float,
    span: tuple[int, int | None],
    block_size: int,
    depth: int,
    seed: int | None,
    as_json: bool,
) -> None:
    """Test an image with checksummed random reads, and show the IOPS.

    A first pass reads random blocks, until the time is up or it has read them
    all. A second pass reads them again and compares: on a cold cache, that is
    misses against hits. With a second DEVICE, a third pass compares with that.
    Nothing else may write to the image meanwhile. Exits with 1 on any difference.

    \b
    Examples:
      fusecache verify /mnt/fc/data
      fusecache verify /mnt/fc/data --against /hdd/disk.img    # drain first
      fusecache verify /mnt/fc/scratch --write --range 0:1G --seconds 1m
    """
    from fusecache_cli.verifier import Verifier, open_target

    if second and against:
        raise click.UsageError("Name the second device once.")
    against = against or second
    _check_usage(write, against, seconds, block_size)
    with ExitStack() as stack:
        target = stack.enter_context(open_target(image, writing=write))
        other = stack.enter_context(open_target(against)) if against else None
        if write and not force:
            _refuse_to_overwrite(image)
        start, length = _range_within(span, target, other)
        verifier = Verifier(
            start, length, block_size, depth, random.getrandbits(32) if seed is None else seed
        )
        _run_passes(verifier, target, other, seconds, write)
    click.echo(_as_json(verifier) if as_json else _as_text(verifier))
    if verifier.faults:
        hint = "was something else writing to it" + (", or is there dirty data to drain" if other else "")
        raise FusecacheError(
            f"{printable(image)} failed in {counted(len(verifier.faults), 'block')}; {hint}?\n"
            "If not, see `fusecache status` and the server's log."
        )


def _check_usage(write: bool, against: str | None, seconds: float, block_size: int) -> None:
    if write and against:
        raise click.UsageError("--write would make the two devices differ. Give --write or a second device.")
    if seconds <= 0:
        raise click.UsageError("--seconds must be more than 0.")
    if block_size % SECTOR_BYTES or not 0 < block_size <= LARGEST_BLOCK_BYTES:
        raise click.UsageError("--block-size must be a multiple of 512 bytes, up to 16M.")


def _refuse_to_overwrite(image: str) -> None:
    from fusecache_cli.contents import signature_of

    if signature := signature_of(image):
        raise FusecacheError(f"{printable(image)} holds {signature}; add --force to let --write destroy it")


def _range_within(span: tuple[int, int | None], target: Target, other: Target | None) -> tuple[int, int]:
    start, length = span
    if length is None:
        if other and other.size_bytes != target.size_bytes:
            raise FusecacheError(
                f"{printable(target.path)} has {target.size_bytes:,} bytes and {printable(other.path)} has "
                f"{other.size_bytes:,}; give --range to compare a part"
            )
        length = target.size_bytes - start
    if not target.size_bytes:
        raise FusecacheError(f"{printable(target.path)} is empty, so there is nothing to test")
    for each in filter(None, (target, other)):
        if length <= 0 or start + length > each.size_bytes:
            raise FusecacheError(
                f"{printable(each.path)} has {each.size_bytes:,} bytes; give a --range that lies within them"
            )
    return start, length


def _run_passes(
    verifier: Verifier, target: Target, other: Target | None, seconds: float, write: bool
) -> None:
    first, second = ("write", "read") if write else ("first read", "second read")
    with progress(first.capitalize(), "items") as report:
        verifier.choose(first, target, seconds, write, report)
    with progress(second.capitalize(), "items") as report:
        verifier.compare(second, target, f"differs from the {first}", report)
    if other:
        with progress("Other device", "items") as report:
            verifier.compare("other device", other, f"differs from {other.path}", report)


def _faults_in_order(verifier: Verifier) -> list[Fault]:
    return [verifier.faults[offset] for offset in sorted(verifier.faults)]


def _as_text(verifier: Verifier) -> str:
    lines = [
        f"{each.name + ':':14}{each.iops:9,.0f} IOPS, {format_size(each.iops * verifier.block_bytes)}/s"
        for each in verifier.passes
    ]
    faults = _faults_in_order(verifier)
    lines += [f"{format_range(f.offset, f.length)} {printable(f.reason)}" for f in faults[:FAULTS_SHOWN]]
    if len(faults) > FAULTS_SHOWN:
        lines.append(f"and {len(faults) - FAULTS_SHOWN:,} more; --json lists them")
    blocks = f"{counted(verifier.blocks, 'block')} of {format_size(verifier.block_bytes)}"
    lines.append(f"{verifier.blocks_chosen:,} of {blocks} tested, {len(faults):,} bad (seed {verifier.seed})")
    return "\n".join(lines)


def _as_json(verifier: Verifier) -> str:
    result = {
        "seed": verifier.seed,
        "block_bytes": verifier.block_bytes,
        "blocks_tested": verifier.blocks_chosen,
        "passes": [asdict(each) | {"iops": each.iops} for each in verifier.passes],
        "faults": [asdict(fault) for fault in _faults_in_order(verifier)],
    }
    return json.dumps(result, indent=2)
