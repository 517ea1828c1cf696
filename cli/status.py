"""`fusecache status`."""

import json
import os
import shutil

import click

from fusecache.errors import FusecacheError
from fusecache.units import format_size
from fusecache_cli.client import Client, Json
from fusecache_cli.live import mnt_argument
from fusecache_cli.report import summary, table
from fusecache_cli.wording import percent


def render(status: Json, width: int) -> list[str]:
    lines = summary(status, width)
    if status["devices"]:
        header = ("IMAGE", "SIZE", "MODE", "STATE", "DIRTY", "HITS", "BACKING")
        rows = [_device_row(device) for device in status["devices"]]
        lines += ["", *table(header, rows, width, right=("SIZE", "DIRTY", "HITS"))]
    if status["caches"]:
        rows = [_cache_row(cache) for cache in status["caches"]]
        lines += [
            "",
            *table(("CACHE", "SIZE", "STATE", "WRITTEN", "PATH"), rows, width, right=("SIZE", "WRITTEN")),
        ]
    return lines


def _device_row(device: Json) -> list[str]:
    read_bytes = device["hit_bytes"] + device["miss_bytes"] + device["bypass_bytes"]
    return [
        device["name"],
        format_size(device["size_bytes"]),
        device["mode"],
        device["state"],
        format_size(device["dirty_bytes"]),
        percent(device["hit_bytes"], read_bytes),
        device["path"],
    ]


def _cache_row(cache: Json) -> list[str]:
    size, written = format_size(cache["size_bytes"]), format_size(cache["written_bytes"])
    return [cache["name"], size, cache["state"], written, cache["path"]]


@click.command("status")
@mnt_argument
@click.option("--json", "as_json", is_flag=True, help="Print every figure, exact, as JSON.")
def command(mnt: str, as_json: bool) -> None:
    """Show a mount's health and figures.

    It says first whether the data is safe, whether the cache helps, and what there
    is to do. The figures count from the mount's start. The exit status is 0
    whenever the mount answers, unless its mirror is degraded; scripts find its
    health in "problems".

    \b
    Examples:
      fusecache status /mnt/fc
      fusecache status /mnt/fc --json | jq .pool.dirty_bytes
    """
    status = Client(mnt).status()
    if as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        width = max(shutil.get_terminal_size().columns, 40)
        click.echo("\n".join(render(status, width)), color=False if os.environ.get("NO_COLOR") else None)
    if status["pool"].get("mirror") == "degraded":
        raise FusecacheError("the mirror is degraded; add a cache device with `fusecache register --cache`")
