"""A pool is up before its slowest backing device is, but a filesystem must not be mounted without that."""

import time

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache_cli.client import Client

PATIENCE_SECONDS = 90  # as systemd's for a local disk


def await_device(client: Client, name: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS + int(client.read(f"{name}/io_timeout"))
    while not (device := client.device(name))["available"]:
        if time.monotonic() > deadline:
            cause = "; ".join(device["problems"]) or "its device is away"
            raise FusecacheError(
                f"{printable(name)} is not attached: {cause}\nBring the device back, and start this again."
            )
        time.sleep(1)
