"""fusecache inspect"""

import json
from collections.abc import Iterator
from typing import Any

import click

from fusecache.text import printable
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES, Tunable
from fusecache.units import format_size
from fusecache_cli.offline import caches_argument, json_option, run_offline

Row = tuple[str, str]


@click.command("inspect")
@caches_argument
@json_option
def command(caches: tuple[str, ...], as_json: bool) -> None:
    """Show what an unmounted cache holds.

    Lists the pool's cache devices, its backing devices, their dirty data and the
    settings that differ from the defaults. It changes nothing. For a pool that
    is mounted, use `status`.

    \b
    Examples:
      fusecache inspect /ssd/cache.bin
      fusecache inspect /ssd/cache.bin --json | jq .pool.dirty_bytes
    """
    from fusecache.engine.manage.offline import inspect_pool

    found = run_offline(lambda host: inspect_pool(host, caches), read_only=True)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    sections = [_pool_rows(found), *map(_device_rows, found["devices"])]
    for number, rows in enumerate(sections):
        lines = (printable(f"{title:15} {text}") for title, text in rows)
        click.echo("\n" * bool(number) + "\n".join(lines))
    if not found["devices"]:
        click.echo("\nNo backing devices yet. Name one with `fusecache mount MNT --cache CACHE --backing`.")


def _pool_rows(found: dict[str, Any]) -> Iterator[Row]:
    pool = found["pool"]
    yield "Pool", pool["uuid"]
    if pool["label"]:
        yield "  label", pool["label"]
    yield "  format", f"version {found['format_version']}, buckets of {format_size(pool['bucket_bytes'])}"
    yield "  capacity", format_size(pool["capacity_bytes"])
    yield "  cached", f"{format_size(pool['used_bytes'])}, of which {format_size(pool['dirty_bytes'])} dirty"
    yield "  RAM needed", format_size(pool["memory_bytes"])
    for cache in found["caches"]:
        state = "" if cache["state"] == "active" else f", {cache['state'].upper()}"
        yield f"  {cache['name']}", f"{cache['path']}, {format_size(cache['size_bytes'])}{state}"
    yield from _changed(pool["settings"], POOL_TUNABLES, shown="label")


def _device_rows(device: dict[str, Any]) -> Iterator[Row]:
    yield "Image", device["name"]
    yield "  backing", f"{device['path']}, {format_size(device['size_bytes'])}"
    yield "  state", f"{device['state']}, in mode {device['mode']}"
    yield (
        "  cached",
        f"{format_size(device['cached_bytes'])}, of which {format_size(device['dirty_bytes'])} dirty",
    )
    for kind in ("pinned", "lost"):
        if device[f"{kind}_bytes"]:
            yield f"  {kind}", format_size(device[f"{kind}_bytes"])
    yield from _changed(device["settings"], DEVICE_TUNABLES, shown="cache_mode")


def _changed(settings: dict[str, Any], tunables: dict[str, Tunable], shown: str) -> Iterator[Row]:
    for name, value in sorted(settings.items()):
        if name != shown and (name not in tunables or value != tunables[name].default):
            yield "  setting", f"{name}={value}"
