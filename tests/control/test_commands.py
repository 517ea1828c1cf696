"""The commands that talk to a running mount, on a real one."""

import json
import os
import pty
import select
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusecache.errors import FusecacheError
from fusecache_cli.client import Client
from fusecache_cli.main import run as run_in_process
from tests.mounts import FUSECACHE, MIB, read_at, run, wait_until, write_at
from tests.nbdkit import Nbdkit
from tests.rig import noise

PAUSED = ("--mode", "writeback", "--set", "writeback_running=0")
DATA = noise(MIB)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, which is much quicker, and returns its output and its errors."""

    def call(*words, status=0):
        capsys.readouterr()
        ended = run_in_process([str(word) for word in words])
        out, err = capsys.readouterr()
        assert ended == status and "internal error" not in err, err
        return out + err

    return call


def test_a_device_is_registered_changed_and_removed(scratch, cli):
    mount = scratch.start()
    mnt, name, backing = mount.path, "it's [my] disk", scratch.backing("a b mode=none ", 8 * MIB)

    cli("register", mnt, "--backing", f"{name}={backing}", "--mode", "WriteBack")
    mount.write(f"{name}/writeback_running", 0)
    write_at(mount.image(name), 0, DATA)
    assert mount.device(name)["dirty_bytes"] == MIB
    cli("drain", mnt, name)
    assert read_at(backing, 0, MIB) == DATA

    with open(mount.image(name), "r+b", buffering=0) as image:
        image.write(DATA[::-1])
        cli("detach", mnt, name)
        assert mount.device(name)["state"] == "no cache" and read_at(backing, 0, MIB) == DATA[::-1]
        for _ in range(2):
            cli("attach", mnt, name)
        assert f"pid {os.getpid()}" in cli("unregister", mnt, name, status=1)

    os.truncate(backing, 12 * MIB)
    assert "12 MiB" in cli("grow", mnt, name)
    assert mount.image(name).stat().st_size == 12 * MIB

    cli("warm", mnt, name, "--range", "1M:2M", "--pin")
    assert "Pinned   2 MiB" in cli("status", mnt)
    assert "at most" in cli("warm", mnt, "data", "--pin", status=1)
    cli("unpin", mnt, name)
    assert mount.status()["pool"]["pinned_bytes"] == 0

    cli("register", mnt, "--cache", scratch.cache("second"))
    assert [cache["name"] for cache in mount.status()["caches"]] == ["cache0", "cache1"]
    cli("unregister", mnt, "cache1")
    cli("unregister", mnt, name)
    assert sorted(os.listdir(mnt)) == ["control", "data"] and len(mount.status()["caches"]) == 1


def test_each_mistake_is_answered_with_the_way_on(scratch, cli):
    mount = scratch.start()
    mnt, missing = mount.path, scratch.path / "missing.img"
    mistakes = [
        (("status", scratch.path), 1, "is not a fusecache mount"),
        (("status", mount.image()), 1, "is not a fusecache mount"),
        (("drain", mnt, "dta"), 1, "it has data"),
        (("detach", mnt, "pool"), 1, "no backing device named 'pool'"),
        (("unregister", mnt, "../control/pool"), 1, "it has data, cache0"),
        (("register", mnt), 2, "either --cache"),
        (("register", mnt, "--backing", missing), 1, str(missing)),
        (("register", mnt, "--backing", f"pool={scratch.backing('x')}"), 1, "reserved"),
        (("register", mnt, "--cache", scratch.backing("y")), 1, "fusecache format"),
        (("warm", mnt, "data", "--range", "1G:1M"), 1, "64 MiB"),
        (("warm", mnt, "data", "--range", "1G"), 2, "START:LENGTH"),
        (("drain", mnt, "--timeout", "soon"), 2, "90s"),
    ]
    for words, status, advice in mistakes:
        text = cli(*words, status=status)
        assert advice in text and text.count("\n") <= 2, text

    def refusal(number):
        with pytest.raises(FusecacheError) as error:
            Client(mnt).write("data/cache_mode", f"wrong{number}")
        return str(error.value)

    with ThreadPoolExecutor(8) as threads:
        assert all(f"'wrong{n}'" in text for n, text in enumerate(threads.map(refusal, range(40))))


def test_a_drain_says_why_it_could_not_finish(scratch, cli):
    scratch.expect_warning("writeback of .* failed", "gave up the dirty data")
    backing, switch = scratch.backing(), scratch.path / "failing"
    with Nbdkit(
        "--filter=error", "file", backing, "error-pwrite-rate=100%", f"error-pwrite-file={switch}"
    ) as disk:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"far={disk.uri}", *PAUSED)
        write_at(mount.image("far"), MIB, DATA)
        with disk.paused():
            assert "timed out with 1 MiB on far" in cli("drain", mount.path, "--timeout", "0.1", status=1)
            assert "1 MiB" in cli("status", mount.path)
            switch.touch()

        write_at(mount.image("far"), MIB, DATA)
        text = cli("drain", mount.path, "far", status=1)
        assert all(part in text for part in ("far", "1M:1M", "Input/output error", "--discard-dirty-data"))
        assert "  1M:1M\n" in cli("unregister", mount.path, "far", "--discard-dirty-data")
        assert mount.status()["devices"] == []


def test_a_mount_without_a_cache_is_given_one_and_loses_it_again(scratch, cli):
    scratch.skip_check()  # it starts and ends with no cache to check
    mount = scratch.mount("--backing", f"data={scratch.backing()}", *PAUSED)
    assert "register MNT --cache" in cli("status", mount.path)
    cli("register", mount.path, "--cache", scratch.cache())
    write_at(mount.image(), 0, DATA)
    assert mount.read("pool/dirty_data") == "1.0M"
    cli("unregister", mount.path, "cache0")
    assert mount.device()["state"] == "no cache" and read_at(scratch.path / "data.img", 0, MIB) == DATA


def test_status_and_top_show_the_figures_anywhere(scratch, cli):
    mount = scratch.start(*PAUSED)
    write_at(mount.image(), 0, DATA)
    run("dd", f"if={mount.image()}", "of=/dev/null", "iflag=direct", "bs=1M", "count=2")

    status = json.loads(cli("status", mount.path, "--json"))
    assert status["pool"].keys() >= {
        "uuid",
        "capacity_bytes",
        "used_bytes",
        "dirty_bytes",
        "available_percent",
    }
    assert status["caches"][0].items() >= {("name", "cache0"), ("path", f"{scratch.path}/cache.bin")}
    expected = {"name": "data", "size_bytes": 64 * MIB, "mode": "writeback", "state": "dirty"}
    expected |= {"dirty_bytes": MIB, "hit_bytes": MIB, "miss_bytes": MIB, "bypass_bytes": 0}
    assert {key: status["devices"][0][key] for key in expected} == expected

    piped = run(sys.executable, "-X", "importtime", *FUSECACHE[1:], "status", mount.path)
    assert not {"numpy", "trio", "rich"} & {line.split()[-1] for line in piped.stderr.splitlines()}
    for text in (piped.stdout, cli("top", mount.path, "-n", 2, "-d", 0.1)):
        assert "healthy" in text and "50% of 2 MiB" in text and "paused on data" in text
        assert "\x1b" not in text and max(map(len, text.splitlines())) <= 80

    screen, terminal = pty.openpty()
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    top = subprocess.Popen([*FUSECACHE, "top", mount.path], env=os.environ | {"TERM": "xterm"}, **ends)
    seen = bytearray()

    def has_shown(text):
        while select.select([screen], [], [], 0)[0]:
            seen.extend(os.read(screen, 65536))
        return text in seen

    try:
        wait_until(lambda: has_shown(b"DRAIN/s"), "the first frame")
        os.write(screen, b"q")
        wait_until(lambda: has_shown(b"\x1b[?1049l"), "the return to the shell's screen")
        assert top.wait(30) == 0
    finally:
        top.kill()
        top.wait()
        os.close(screen)
        os.close(terminal)
