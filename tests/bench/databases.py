"""Real programs that call fsync, on ext4 on a loop device."""

import os
import pwd
import re
import shutil
import sqlite3
import statistics
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from tests.bench import contenders, report
from tests.bench.contenders import BARE, LIMIT, OURS, Contender
from tests.bench.fio import Job, measure
from tests.bench.rig import GIB, MIB, BenchError, Rig, run
from tests.bench.warm import has_loops, warm_mount

FIO_BYTES = 16 * MIB


class Host:
    """A filesystem on one contender, with a database of each kind."""

    def __init__(self, rig: Rig, contender: Contender) -> None:
        self.name, self.folder = contender.name, rig.folder(rig.tmpfs, "ext4")
        device = contenders.through_loop(rig, contender).target
        run(
            "mkfs.ext4",
            "-q",
            "-F",
            "-b4096",
            "-E",
            "nodiscard,lazy_itable_init=0,lazy_journal_init=0",
            device,
        )
        run("mount", device, self.folder)
        rig.callback(run, "umount", self.folder)
        (self.folder / "fio").write_bytes(os.urandom(FIO_BYTES))
        self._start_postgres(rig)
        os.sync()

    def _start_postgres(self, rig: Rig) -> None:
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
        if self._programs is None:
            raise BenchError("PostgreSQL is not installed; `make bench` installs it")
        home, user = self.folder / "postgres", pwd.getpwnam("nobody")
        home.mkdir()
        shutil.chown(home, user.pw_uid)
        rig.tmpfs.chmod(0o711)
        self._as_user = ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
        self._as_user += ["env", "-C", home, f"PGHOST={home}", f"PGDATA={home}/data", "PGDATABASE=postgres"]
        self._postgres("initdb", "--no-sync", "--auth=trust")
        self._postgres("pg_ctl", "start", "-l", "log", "-o", f"-k {home} -h ''")
        rig.callback(self._postgres, "pg_ctl", "stop", "-m", "immediate")
        self._postgres("pgbench", "--initialize", f"--scale={1 if rig.settings.short else 8}")
        self._postgres("psql", "-c", "checkpoint")

    def _postgres(self, program: str, *arguments: object) -> str:
        return run(*self._as_user, self._programs / program, *arguments)

    def pgbench(self, seconds: float, clients: int) -> float:
        output = self._postgres(
            "pgbench", "--no-vacuum", f"--client={clients}", f"--time={max(1, round(seconds))}"
        )
        return float(re.search(r"tps = ([\d.]+)", output)[1])

    def sqlite(self, seconds: float) -> float:
        with closing(sqlite3.connect(self.folder / "sqlite", isolation_level=None)) as database:
            database.execute("create table if not exists rows (content)")
            commits, began = 0, time.monotonic()
            while time.monotonic() - began < seconds:
                database.execute("insert into rows values (randomblob(100))")
                commits += 1
            return commits / (time.monotonic() - began)

    def fio(self, seconds: float, writers: int) -> float:
        job = Job("", "randwrite", options=("--fsync=1", "--direct=0", f"--numjobs={writers}"))
        return measure(Contender(self.name, self.folder / "fio", FIO_BYTES), job, seconds).iops


JOBS = {
    "SQLite commits": Host.sqlite,
    "pgbench, 1 client": partial(Host.pgbench, clients=1),
    "pgbench, 8 clients": partial(Host.pgbench, clients=8),
    "4 KiB write and fsync, 1 writer": partial(Host.fio, writers=1),
    "4 KiB write and fsync, 8 writers": partial(Host.fio, writers=8),
}


def databases(rig: Rig) -> None:
    """ext4 on a loop device with direct I/O, over a warm image in writeback mode, over `limit`, and over a
    plain file on the cache's disk. SQLite and PostgreSQL have their default settings.
    """
    if not has_loops():
        return
    size_bytes = GIB // 4 if rig.settings.short else 3 * GIB // 4
    cache = contenders.formatted(rig, rig.disk, 4 * size_bytes)
    field = [
        warm_mount(rig, cache, [rig.written_file(rig.disk, size_bytes)], size_bytes).contender(),
        contenders.limit(rig, rig.written_file(rig.disk, size_bytes)),
        contenders.bare(rig.written_file(rig.disk, size_bytes)),
    ]
    hosts, rows = [Host(rig, each) for each in field], []
    for title, job in JOBS.items():
        rates: dict[str, list[float]] = {host.name: [] for host in hosts}
        for turn in range(rig.settings.rounds):
            for host in hosts[turn % len(hosts) :] + hosts[: turn % len(hosts)]:
                rates[host.name].append(job(host, rig.settings.seconds))
        shares = [statistics.median(rates[name]) / statistics.median(rates[BARE]) for name in (OURS, LIMIT)]
        rows.append([title, *map(report.with_spread, rates.values()), *(f"{each:.2f}" for each in shares)])
    report.table(["A second", OURS, LIMIT, BARE, f"{OURS} ÷ {BARE}", f"{LIMIT} ÷ {BARE}"], rows)
