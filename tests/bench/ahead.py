"""Cold reads of a slow device, with read-ahead and without."""

import os
import random
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from tests.bench import contenders, report
from tests.bench.contenders import BARE, Contender, Mount, formatted
from tests.bench.fio import READ_1, Job, measure
from tests.bench.rig import GIB, KIB, MIB, Rig, run
from tests.bench.warm import has_loops

SEEK_SECONDS, BYTES_PER_SECOND = 0.008, 150e6
DEVICE_BYTES, FILESYSTEM_BYTES, CACHE_BYTES = 64 * GIB, GIB, 256 * MIB
FOLDERS, FILES, LONGEST_FILE_BYTES = 250, 40, 24 * KIB
SCAN = Job("A table scan, 8 KiB reads", "read", 8 * KIB, options=(f"--offset={FILESYSTEM_BYTES}",))
TITLES = ("A tree of small files, files", SCAN.title, "Random 4 KiB reads")
AUTO, NONE = "readahead auto", "readahead 0"


def disk(rig: Rig) -> None:
    """The disk is `limit`: one request at a time, 150 MB/s, and 8 ms for each that does not start where the
    last one ended. Each turn has a new mount and an empty cache. The tree has 10,000 files of up to 24 KiB on
    ext4, and is read in the order of its listings, as tar does.
    """
    slow = contenders.limit(rig, _device(rig), BYTES_PER_SECOND, SEEK_SECONDS).target
    assert isinstance(slow, Path)
    _compare(rig, slow, lambda _: slow)


def network(rig: Rig) -> None:
    """The same over nbdkit's delay filter. The bare export is fio's NBD client, and nbdfuse for the tree."""
    uri, _ = contenders.nbd_server(rig, "--filter=delay", "file", _device(rig), "rdelay=2ms", "wdelay=2ms")

    def as_file(turn: Rig) -> Path:
        folder = turn.folder(turn.tmpfs, "nbdfuse")
        turn.serve(folder, "nbdfuse", folder / "data", uri)
        return folder / "data"

    _compare(rig, uri, as_file)


def _device(rig: Rig) -> Path:
    tree, dice = rig.folder(rig.tmpfs, "tree"), random.Random(0)
    for _ in range(rig.settings.size(FOLDERS)):
        folder = rig.folder(tree, "folder")
        for number in range(FILES):
            (folder / f"file{number}").write_bytes(dice.randbytes(dice.randint(1, LONGEST_FILE_BYTES)))
    device = rig.sparse_file(rig.tmpfs, DEVICE_BYTES)
    run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", tree, device, FILESYSTEM_BYTES // 4096)
    return device


def _compare(rig: Rig, backing: Path | str, as_file: Callable[[Rig], Path]) -> None:
    names = [AUTO, NONE, BARE]
    turns: dict[str, list[list[float]]] = {name: [] for name in names}
    jobs = slice(0 if has_loops() else 1, None)
    for number in range(rig.settings.rounds):
        for name in names[number % 3 :] + names[: number % 3]:
            with Rig(rig.settings) as turn:
                if name == BARE:
                    target, file = backing, as_file(turn)
                else:
                    cache = formatted(turn, turn.tmpfs, CACHE_BYTES)
                    target = file = Mount(turn, cache, [backing], "--set", name.replace(" ", "=")).image
                turns[name].append(
                    [_read_tree(turn, file) if jobs.start == 0 else 0, *_read_raw(turn, target)]
                )
    rows = []
    for at, title in list(enumerate(TITLES))[jobs]:
        rates = [[each[at] for each in turns[name]] for name in names]
        auto, *others = map(statistics.median, rates)
        rows.append([title, *map(report.with_spread, rates), *(f"{auto / each:.2f}" for each in others)])
    report.table(["A second", *names, "auto ÷ 0", f"auto ÷ {BARE}"], rows)


def _read_raw(rig: Rig, target: Path | str) -> list[float]:
    contender = Contender("", target, DEVICE_BYTES - FILESYSTEM_BYTES)
    return [measure(contender, job, rig.settings.seconds).iops for job in (SCAN, READ_1)]


def _read_tree(rig: Rig, file: Path) -> float:
    """Files a second, until the tree or the time is at its end."""
    top = rig.folder(rig.tmpfs, "ext4")
    run("mount", "-o", "ro", rig.loop(file), top)
    rig.callback(run, "umount", top)
    count, began = 0, time.monotonic()
    for path in (Path(folder, name) for folder, _, names in os.walk(top) for name in names):
        path.read_bytes()
        count += 1
        if time.monotonic() - began > 2 * rig.settings.seconds:
            break
    return count / (time.monotonic() - began)
