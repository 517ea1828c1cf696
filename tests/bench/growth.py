"""How memory and the cost of a request grow with the cache and with the number of devices."""

from dataclasses import replace

from fusecache.store import geometry
from tests.bench import report
from tests.bench.contenders import Mount, formatted
from tests.bench.fio import READ_16, Job, measure, take_turns
from tests.bench.rig import KIB, MIB, TIB, Rig
from tests.bench.warm import warm_mount

BLOCK_BYTES = 4 * KIB
FLOOD = Job("", "randrw", depth=16, options=("--rwmixread=70",))
FLOOD_REPORTS = 10


def memory(rig: Rig) -> None:
    """Full caches, after random 4 KiB reads over 1 TiB, beside the prediction that `format` prints."""
    rows, points = [], []
    for cache_bytes in (rig.settings.size(200 * MIB), rig.settings.size(2000 * MIB)):
        mount = Mount(rig, formatted(rig, rig.tmpfs, cache_bytes), [rig.sparse_file(rig.tmpfs, TIB)])
        # Twice over, so that what a policy remembers of evicted blocks is full too.
        measure(mount.contender(), replace(READ_16, options=(f"--io_size={2 * cache_bytes}",)))
        blocks, resident = mount.status()["pool"]["used_bytes"] // BLOCK_BYTES, mount.resident_bytes
        mount.stop()
        bucket_bytes = geometry.DEFAULT_BUCKET_BYTES
        predicted = geometry.memory_bytes(geometry.buckets_in(cache_bytes, bucket_bytes), bucket_bytes)
        sizes = [report.number(each / MIB) for each in (cache_bytes, resident, predicted)]
        rows.append([sizes[0], f"{blocks:,}", *sizes[1:], f"{predicted / resident:.2f}"])
        points.append((blocks, resident))
    report.table(["Cache MiB", "Blocks", "Resident MiB", "Predicted MiB", "Predicted ÷ resident"], rows, 0)
    (few, less), (many, more) = points
    report.note(f"Each further cached block takes {(more - less) / (many - few):.1f} bytes.")


def flood(rig: Rig) -> None:
    """After each of ten minutes of mixed load on a full cache."""
    size_bytes = rig.settings.size(2048 * MIB)
    cache, backing = formatted(rig, rig.tmpfs, size_bytes // 8), rig.sparse_file(rig.tmpfs, size_bytes)
    mount, seconds = Mount(rig, cache, [backing], "--mode", "writeback"), 0.3 if rig.settings.short else 60
    rows = []
    for period in range(1, FLOOD_REPORTS + 1):
        iops = measure(mount.contender(), FLOOD, seconds).iops
        rows.append([f"{period * seconds:g}", report.number(iops), f"{mount.resident_bytes / MIB:.1f}"])
    report.table(["Seconds", "Requests/s", "Resident MiB"], rows, 0)


def scale(rig: Rig) -> None:
    """From tmpfs: 128 MiB of data, ten times as much, and 256 devices of 1 MiB each."""
    small = 16 * MIB if rig.settings.short else 256 * MIB
    shapes = {
        "base": (small // 2, 1),
        "ten times the cache": (5 * small, 1),
        "many devices": (small, small // MIB),
    }
    field = []
    for name, (data_bytes, devices) in shapes.items():
        backings = [rig.sparse_file(rig.tmpfs, data_bytes // devices) for _ in range(devices)]
        mount = warm_mount(rig, formatted(rig, rig.tmpfs, 2 * data_bytes), [*backings], data_bytes)
        field.append(mount.contender(name.replace("many", str(devices))))
    # fio opens each image when it first needs it, which a short turn would count against the reads.
    report.details(take_turns(field, [READ_16], rig.settings, longer=4), "base")
