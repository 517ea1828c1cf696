"""The tree on a real mount, with the real programs that read it."""

import errno
import os
import re
import shutil
import subprocess
import urllib.request
from pathlib import Path

import pytest

from tests.mounts import MIB, is_running, read_at, require, run, wait_until, write_at
from tests.nbdkit import free_port

PAUSED = ("--mode", "writeback", "--set", "writeback_running=off")


def test_the_usual_tools_behave(scratch):
    mount = scratch.start()
    control = mount.control

    assert run("ls", "-lR", control).stderr == ""
    assert run("find", control, "-xtype", "l").stdout == ""
    found = run("grep", "-r", ".", control, status=None)
    assert f"{control}/block/data/bcache/writeback_percent:10" in found.stdout.splitlines()
    write_only = run("find", control, "-type", "f", "-perm", "0200").stdout.splitlines()
    assert sorted(line.split(": ")[1] for line in found.stderr.splitlines()) == sorted(write_only)

    run("tee", control / "data/p_term_inverse", control / "data/fp_term_low", input=" 25\r\n")
    assert mount.read("data/writeback_rate_p_term_inverse") == mount.read("data/fp_term_low") == "25"

    with open(control / "data/cache_mode", "rb", buffering=0) as file:
        start = file.read(3)
        mount.write("data/cache_mode", "none")
        rest = b"".join(iter(lambda: file.read(1), b""))
        assert start + rest == b"[writethrough] writeback writearound none\n"
        assert os.pread(file.fileno(), 100, 0) == b"writethrough writeback writearound [none]\n"

    with pytest.raises(OSError) as refusal:
        mount.write("data/writeback_percent", " " * MIB + "20")
    assert refusal.value.errno == errno.EINVAL and mount.read("data/writeback_percent") == "10"

    backing = scratch.backing("near")
    run("sh", "-c", 'echo near.img > "$0"', control / "register_dev", cwd=scratch.path)
    assert mount.read("near.img/backing_dev_path") == str(backing)

    example = run(Path(__file__).parents[2] / "examples/tuning.sh", mount.path, "data").stdout
    assert "[writeback]" in example and "16.0M" in example and "'fast' is not valid" in example


def scrape(control):
    """node_exporter's bcache series, as {(name, labels but the UUID): value}."""
    address = f"127.0.0.1:{free_port()}"
    flags = ["--collector.disable-defaults", "--collector.bcache", "--collector.bcache.priorityStats"]
    command = [
        "prometheus-node-exporter",
        *flags,
        f"--path.sysfs={control}",
        f"--web.listen-address={address}",
    ]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, stderr=subprocess.PIPE) as exporter:
        try:
            assert any(b"Listening on" in line for line in exporter.stderr)
            text = direct.open(f"http://{address}/metrics", timeout=30).read().decode()
        finally:
            exporter.kill()
    samples = re.findall(
        r'^node_(bcache_\w+|scrape_collector_success)\{(?:\w+(?<!uuid)="(\w+)")?.*\} (\S+)$', text, re.M
    )
    return {(name.removeprefix("bcache_"), label): float(value) for name, label, value in samples}


def test_node_exporter_reports_the_right_figures(scratch):
    require(shutil.which("prometheus-node-exporter"), "needs prometheus-node-exporter")
    mount = scratch.start(*PAUSED)
    write_at(mount.image(), 0, bytes(2 * MIB))
    read = ("dd", f"if={mount.image()}", "of=/dev/null", "iflag=direct", "bs=4k")
    run(*read, "count=5", "skip=7")
    run(*read, "count=3", "skip=9000")

    series = scrape(mount.control)
    unused = int(re.search(r"Unused:\s+(\d+)%", mount.read("cache0/priority_stats"))[1])
    assert series.items() >= {
        (("scrape_collector_success", "bcache"), 1),
        (("cache_hits_total", "bdev0"), 5),
        (("cache_misses_total", "bdev0"), 3),
        (("dirty_data_bytes", "bdev0"), 2 * MIB),
        (("written_bytes_total", "cache0"), 2 * MIB),
        (("cache_available_percent", ""), mount.status()["pool"]["available_percent"]),
        (("priority_stats_unused_percent", "cache0"), unused),
    }
    assert series["dirty_target_bytes", "bdev0"] == pytest.approx(3.2 * MIB, rel=0.1)


def test_stop_ends_the_mount_and_keeps_dirty_data(scratch):
    mount = scratch.start(*PAUSED)
    write_at(mount.image(), 0, b"kept" * 1024)
    supervisor = mount.supervisor_pid
    mount.write("pool/stop", 1)
    wait_until(lambda: not is_running(supervisor), "the mount's end")
    mount = scratch.mount()
    assert mount.read("data/dirty_data") == "4.0k" and read_at(mount.image(), 0, 4) == b"kept"
