"""Runs fio, and has contenders take turns so that a noisy moment costs each of them alike."""

import json
import random
import statistics
from dataclasses import dataclass

from tests.bench.contenders import Contender
from tests.bench.rig import KIB, MIB, Settings, cpu_seconds, run


@dataclass(frozen=True)
class Job:
    title: str
    pattern: str
    block_bytes: int = 4 * KIB
    depth: int = 1
    options: tuple[str, ...] = ()


READ_1 = Job("4 KiB reads, depth 1", "randread")
READ_16 = Job("4 KiB reads, depth 16", "randread", depth=16)
WRITE_1 = Job("4 KiB writes, depth 1", "randwrite")
WRITE_16 = Job("4 KiB writes, depth 16", "randwrite", depth=16)
LARGE_READ = Job("1 MiB reads", "read", MIB)
LARGE_WRITE = Job("1 MiB writes", "write", MIB)


@dataclass(frozen=True)
class Sample:
    """Times are microseconds. In a job with fsync they are the fsync's; in a mixed job, the reads'."""

    requests: int
    iops: float
    p50: float
    p99: float
    p999: float
    longest: float
    cpu: float  # the server's, for each request


Results = dict[Job, dict[str, list[Sample]]]


def measure(contender: Contender, job: Job, seconds: float | None = None) -> Sample:
    """Runs for so many seconds, or else once over the contender's size."""
    options = [f"--rw={job.pattern}", f"--bs={job.block_bytes}", f"--iodepth={job.depth}"]
    options += [f"--size={contender.size_bytes}", f"--randseed={random.getrandbits(31)}", "--randrepeat=0"]
    options += ["--direct=1", "--norandommap", "--random_generator=tausworthe64", "--fallocate=none"]
    options += ["--invalidate=0", "--thread", "--group_reporting", "--lat_percentiles=1"]
    if seconds is not None:
        options += ["--time_based", f"--runtime={round(seconds * 1000)}ms"]
    before = cpu_seconds(contender.pids)
    output = run(
        "fio", "--output-format=json", "--name=job", *_target(contender, job), *options, *job.options
    )
    spent = cpu_seconds(contender.pids) - before
    (report,) = json.loads(output[output.index("{") :])["jobs"]
    requests = report["read"]["total_ios"] + report["write"]["total_ios"]
    timed = next(report[kind]["lat_ns"] for kind in ("sync", "read", "write") if report[kind]["lat_ns"]["N"])
    p50, p99, p999 = (timed["percentile"][f"{share:f}"] / 1000 for share in (50, 99, 99.9))
    iops = report["read"]["iops"] + report["write"]["iops"]
    return Sample(requests, iops, p50, p99, p999, timed["max"] / 1000, spent * 1e6 / requests)


def _target(contender: Contender, job: Job) -> list[str]:
    target = contender.target
    if isinstance(target, str):
        return ["--ioengine=nbd", f"--uri={target}"]
    files = target if isinstance(target, list) else [target]
    # fio takes one list of at most 4,096 characters, so the folder is named apart.
    folder, names = str(files[0].parent).replace(":", "\\:"), ":".join(file.name for file in files)
    engine = "psync" if job.depth == 1 else "libaio"
    spread = ["--file_service_type=random"] if files[1:] else []
    return [f"--ioengine={engine}", f"--directory={folder}", f"--filename={names}", *spread]


def take_turns(
    contenders: list[Contender], jobs: list[Job], settings: Settings, longer: float = 1
) -> Results:
    results: Results = {job: {each.name: [] for each in contenders} for job in jobs}
    for job in jobs:
        for turn in range(settings.rounds):
            first = turn % len(contenders)
            for each in contenders[first:] + contenders[:first]:
                results[job][each.name].append(measure(each, job, settings.seconds * longer))
    return results


def median(samples: list[Sample], figure: str = "iops") -> float:
    return statistics.median(getattr(sample, figure) for sample in samples)
