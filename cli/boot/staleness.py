"""Whether a hidden backing disk may be shown again. Where nothing proves that it is whole, it may not."""

from functools import cached_property
from pathlib import Path

from fusecache.devices.identity import identity_at
from fusecache.engine.host.claims import ClaimFiles
from fusecache.engine.manage.offline import inspect_pool
from fusecache.errors import FusecacheError
from fusecache.fs import mounting
from fusecache_cli.boot import members
from fusecache_cli.boot.files import Hidden, Record
from fusecache_cli.client import Client, Json
from fusecache_cli.offline import run_offline


class Judge:
    def __init__(self, mountpoint: str, record: Record) -> None:
        self._mountpoint, self._record = mountpoint, record
        self._is_running = mounting.is_served(mountpoint)

    @cached_property
    def _devices(self) -> dict[str, Json] | None:
        """None if the cache cannot be asked."""
        caches, found = self._record.caches, None
        try:
            if self._is_running:
                found = Client(self._mountpoint).status()
            else:
                paths = list(map(members.path_of, caches))
                found = run_offline(lambda host: inspect_pool(host, paths), read_only=True)
        except* FusecacheError:
            pass
        return {each["name"]: each for each in found["devices"]} if found else None

    def why_stale(self, hidden: Hidden) -> str:
        """Nothing if it is not."""
        device = (self._devices or {}).get(hidden.name)
        if device and device["dirty_bytes"]:
            return "the cache holds dirty data for it"
        if device and self._is_running and device["mode"] == "writeback":
            return "it is in use, in writeback mode"
        identity = identity_at(hidden.link)
        claim = ClaimFiles(Path(self._record.state_directory, "claims")).read(
            identity.name if identity else hidden.claim
        )
        if claim and claim.image not in ("", hidden.name):  # on an address that another disk had
            claim = None
        if claim and claim.dirty and not (device and self._is_running):
            return "a cache may hold dirty data for it"
        return "its cache cannot be read" if claim is None and self._devices is None else ""
