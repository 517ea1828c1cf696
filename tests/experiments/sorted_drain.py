"""What sorting is worth: random writes drained from the cache, or sent straight to the disk."""

from dataclasses import replace
from pathlib import Path

import trio

from fusecache.sim.setup import Setup
from fusecache.sim.timed import DiskModel, simulation
from fusecache.sim.virtual import run_virtual
from fusecache.units import format_size
from tests.experiments.flood import FLOOD, GIB, MIB


async def _seconds(mode: str, count: int, request_bytes: int, disk_bytes: int) -> float:
    setup = Setup(GIB, device_settings={"cache_mode": mode, "writeback_running": 0})
    async with simulation(setup, [DiskModel(disk_bytes)]) as running:
        requests = replace(FLOOD, request_bytes=request_bytes).requests(disk_bytes, seed=0)
        began = trio.current_time()
        for _ in range(count):
            await running.images[0].write(next(requests)[1], bytes(request_bytes))
        await running.images[0].drain()
        return trio.current_time() - began


def gain(count: int, request_bytes: int, disk_bytes: int) -> float:
    direct, cached = (
        run_virtual(_seconds, mode, count, request_bytes, disk_bytes) for mode in ("none", "writeback")
    )
    return direct / cached


def main(plot_dir: Path) -> None:
    for request_bytes, disk_bytes in ((64 << 10, 100 * GIB), (4096, 100 * GIB), (4096, 1024 * MIB)):
        factor = gain(4000, request_bytes, disk_bytes)
        print(f"4,000 x {format_size(request_bytes)} over {format_size(disk_bytes)}: {factor:.1f} times")
