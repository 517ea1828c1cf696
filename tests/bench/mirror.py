"""What a mirror costs."""

from pathlib import Path

from fusecache.devices.sharing import one_disk_warning
from tests.bench import report
from tests.bench.contenders import FUSECACHE, Mount
from tests.bench.fio import LARGE_READ, READ_1, READ_16, WRITE_16, Job, measure, take_turns
from tests.bench.paths import FSYNC_1, FSYNC_16
from tests.bench.rig import MIB, Rig, run
from tests.bench.warm import warm_mount

PLAIN, MIRRORED = "one copy", "mirror"
DIRTY_ALL = Job("", "write", MIB)


def mirror(rig: Rig) -> None:
    """Two pools of two cache devices each, one with `--mirror`. With `--second-disk` each pool has a device
    on either disk; without it, all lie on one, which then takes both copies and both flushes. The reads are
    of 256 MiB of dirty data, and memory is the server's while it holds that.
    """
    for places in ((rig.disk, rig.second_disk), (rig.tmpfs, rig.tmpfs)):
        is_one = one_disk_warning([str(rig.sparse_file(place, 0)) for place in places])
        report.note("In tmpfs:" if rig.tmpfs in places else "On one disk:" if is_one else "On two disks:")
        _compare(rig, places)


def _compare(rig: Rig, places: tuple[Path, Path]) -> None:
    size_bytes = rig.settings.size(256 * MIB)
    mounts = {PLAIN: _pool(rig, places, size_bytes), MIRRORED: _pool(rig, places, size_bytes, "--mirror")}
    field = [mount.contender(name) for name, mount in mounts.items()]
    rows = []
    for contender, mount in zip(field, mounts.values(), strict=True):
        clean_bytes = mount.resident_bytes
        mount.set("data/writeback_running", 0)
        measure(contender, DIRTY_ALL)
        figures = (mount.total("dirty_bytes"), clean_bytes, mount.resident_bytes)
        rows.append([contender.name, *(f"{each / MIB:.1f}" for each in figures)])
    results = take_turns(field, [READ_1, READ_16, LARGE_READ], rig.settings)
    for mount in mounts.values():
        mount.run("drain")
        mount.set("data/writeback_running", 1)
    results |= take_turns(field, [FSYNC_1, FSYNC_16, WRITE_16], rig.settings)
    report.details(results, PLAIN)
    report.table(["Pool", "Dirty MiB", "Resident MiB while clean", "While dirty"], rows)
    for mount in mounts.values():
        mount.stop()


def _pool(rig: Rig, places: tuple[Path, Path], size_bytes: int, *options: str) -> Mount:
    """Large enough that no writer is throttled."""
    caches = [rig.written_file(place, 3 * size_bytes, zeros=True) for place in places]
    run(*FUSECACHE, "format", *caches, *options)
    return warm_mount(rig, caches[0], [rig.written_file(rig.tmpfs, size_bytes)], size_bytes)
