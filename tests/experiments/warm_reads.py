"""Experiment 7: 4 KiB random reads on a real mount over a disk of 100 IOPS, cold and warm. In real time.

Published for bcache: 100 a second uncached, 7,800 on the bare SSD and 10,000 cached. Here warm reads cannot
pass the bare cache disk, as every hit crosses FUSE and reads that disk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fusecache.sim.plots import new_figure, save_figure
from tests.bench.contenders import Contender, Mount, bare, formatted, nbd_server
from tests.bench.fio import READ_1, READ_16, Job, measure
from tests.bench.rig import Rig, Settings
from tests.experiments.flood import MIB

SETTINGS = Settings(Path("/dev/shm"), Path("/var/tmp"), rounds=1, seconds=3, short=False)
SIZE_BYTES = 256 * MIB


@dataclass(frozen=True)
class Result:
    iops: list[float]  # by job
    miss_bytes: int = 0


def warm_reads(settings: Settings, jobs: Sequence[Job], seconds: float | None) -> dict[str, Result]:
    """The slow disk is an NBD server that does one read in 10 ms."""

    def rates(contender: Contender) -> list[float]:
        return [measure(contender, job, seconds).iops for job in jobs]

    def on(mount: Mount) -> Result:
        before = mount.total("miss_bytes")
        return Result(rates(mount.contender()), mount.total("miss_bytes") - before)

    size, found = settings.size(SIZE_BYTES), {}
    with Rig(settings) as rig:
        for name, place in (("in tmpfs", rig.tmpfs), ("on disk", rig.disk)):
            uri, _ = nbd_server(rig, "--threads=1", "--filter=delay", "pattern", size, "rdelay=10ms")
            mount = Mount(rig, formatted(rig, place, 2 * size), [uri])
            if "cold" not in found:
                found["cold"] = on(mount)
            mount.run("warm", "data")
            found[f"warm, cache {name}"] = on(mount)
            mount.stop()
        found["bare cache disk"] = Result(rates(replace(bare(mount.cache), size_bytes=size)))
    return found


def main(plot_dir: Path) -> None:
    found = warm_reads(SETTINGS, (READ_1, READ_16), SETTINGS.seconds)
    figure = new_figure(9, 3)
    for at, (depth, axes) in enumerate(zip((1, 16), figure.subplots(1, 2, sharey=True), strict=True)):
        iops = {name: each.iops[at] for name, each in found.items()}
        print(f"depth {depth}: " + "; ".join(f"{name} {value:,.0f}" for name, value in iops.items()))
        print(
            f"  warm in tmpfs is {iops['warm, cache in tmpfs'] / iops['cold']:.0f} times cold; "
            "warm on the disk is "
            f"{iops['warm, cache on disk'] / iops['bare cache disk']:.2f} of the bare disk"
        )
        axes.bar_label(axes.barh(list(iops), list(iops.values()), log=True), fmt="{:,.0f}", padding=3)
        axes.set(
            title=f"Depth {depth}", xlabel="4 KiB random reads a second", xlim=(10, 10 * max(iops.values()))
        )
    axes.invert_yaxis()
    save_figure(figure, str(plot_dir / "warm-reads.png"))
