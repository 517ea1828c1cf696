"""The tree's shape and its tunables, on the real engine over model devices."""

import errno
import os
import re
import stat
from pathlib import Path

import pytest
import trio

from fusecache.control import reference
from fusecache.control.tree import Caller
from fusecache.control.writes import Write, default_name
from fusecache.engine.manage.register_backing import check_name
from fusecache.errors import FusecacheError
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES
from tests.control.shell import Shell, shell_on
from tests.rig import KIB, MIB, Rig, noise

UUID = "00000000-0000-0000-0000-000000000001"


def read_everything(shell):
    texts = {}
    for path, node in shell.walk():
        if node.target:
            shell.resolve("/".join(path))
        elif stat.S_ISREG(node.mode) and node.mode & 0o400:
            texts["/".join(path)] = b"".join(shell.tree.read(path))
    return texts


@pytest.mark.parametrize("caches", [(), (8 * MIB,), (8 * MIB, 4 * MIB)])
async def test_every_link_leads_somewhere_and_no_file_is_empty(autojump_clock, caches):
    async with shell_on(Rig(caches), "writeback") as shell:
        await shell.pool.images["data"].write(0, noise(MIB))
        texts = read_everything(shell)
        assert len(texts) > 100
        assert all(text.endswith(b"\n") for text in texts.values())
        assert {path.rpartition("/")[2] for path, text in texts.items() if not text.strip()} == {"label"}
        assert {stat.S_IMODE(node.mode) for _, node in shell.walk()} == {0o444, 0o200, 0o644, 0o755, 0o777}


async def test_reading_touches_no_device(autojump_clock):
    rig = Rig()
    async with shell_on(rig, "writeback") as shell:
        await shell.pool.images["data"].write(0, noise(MIB))
        transfers = [device.reads + device.writes + device.flushes for device in (rig.disk, *rig.caches)]
        read_everything(shell)
        assert transfers == [
            device.reads + device.writes + device.flushes for device in (rig.disk, *rig.caches)
        ]


async def test_the_links_are_those_of_sys(autojump_clock):
    async with shell_on(Rig()) as shell:
        links = {"/".join(path): node.target for path, node in shell.walk() if node.target}
        assert links.items() >= {
            ("data", "block/data/bcache"),
            ("cache0", "block/cache0/bcache"),
            ("pool", f"fs/bcache/{UUID}"),
            (f"fs/bcache/{UUID}/bdev0", "../../../block/data/bcache"),
            (f"fs/bcache/{UUID}/cache0", "../../../block/cache0/bcache"),
            ("block/data/bcache/cache", f"../../../fs/bcache/{UUID}"),
            ("block/data/bcache/dev", "../../bcache0"),
            ("block/data/bcache/p_term_inverse", "writeback_rate_p_term_inverse"),
            ("block/cache0/bcache/set", f"../../../fs/bcache/{UUID}"),
            ("block/bcache0/bcache", "../data/bcache"),
        }
        assert shell.cat("pool/cache0/../size") == str(8 * MIB // 512)
        assert shell.cat("pool/bdev0/dev/size") == str(16 * MIB // 512)


async def test_monitors_find_nothing_that_they_would_take_for_a_device(autojump_clock):
    async with shell_on(Rig()) as shell:
        assert shell.ls("fs/bcache") == [UUID, "register", "register_quiet"]
        for name in shell.ls("pool"):
            is_directory = stat.S_ISDIR(shell.tree.node(shell.resolve(f"pool/{name}")).mode)
            if name.startswith("bdev") or (name.startswith("cache") and is_directory):
                assert name in ("bdev0", "cache0")
        for name in shell.ls("data/stats_total"):
            assert shell.cat(f"data/stats_total/{name}") == ("0.0k" if name == "bypassed" else "0")


async def test_no_image_can_hide_a_file_of_the_tree(autojump_clock):
    async with shell_on(Rig()) as shell:
        for name in {*shell.ls(""), *shell.ls("block")} - {"data"}:
            with pytest.raises(FusecacheError, match="reserved"):
                check_name(name)


async def test_the_defaults_print_as_in_bcache(autojump_clock):
    expected = {
        "last_error": "none",
        "data/cache_mode": "[writethrough] writeback writearound none",
        "data/state": "clean",
        "data/running": "1",
        "data/dirty_data": "0.0k",
        "data/sequential_cutoff": "4.0M",
        "data/writeback_percent": "10",
        "data/writeback_delay": "30",
        "data/writeback_rate": "512.0k",
        "data/writeback_rate_minimum": "8",
        "data/i_term_inverse": "10000",
        "pool/bucket_size": "64.0k",
        "pool/internal/cutoff_writeback_sync": "70",
        "cache0/nbuckets": "127",
    }
    async with shell_on(Rig()) as shell:
        assert {file: shell.cat(file) for file in expected} == expected


async def test_what_any_file_prints_can_be_written_back(autojump_clock):
    async with shell_on(Rig()) as shell:
        await shell.echo(1024000, "data/sequential_cutoff")
        names = set()
        for path, node in shell.walk():
            if stat.S_IMODE(node.mode) == 0o644 and path[-1] != "running":
                file = "/".join(path)
                before = shell.cat(file)
                await shell.echo(before, file)
                assert shell.cat(file) == before
                names.add(path[-1])
        assert names >= {*DEVICE_TUNABLES, *POOL_TUNABLES}
        assert shell.pool.images["data"].settings.sequential_cutoff == 1024000


async def test_a_write_is_remembered_across_a_power_cut(autojump_clock):
    rig = Rig()
    values = {"data/p_term_inverse": "77", "data/label": "my disk", "pool/cache_priority_hit": "9"}
    async with rig.until_crash(), trio.open_nursery() as nursery:
        shell = Shell(rig.running, nursery)
        for file, value in values.items():
            await shell.echo(f" {value}\r", file)
        await shell.echo("LRU", "cache0/cache_replacement_policy")
        nursery.cancel_scope.cancel()
    async with shell_on(rig) as shell:
        assert {file: shell.cat(file) for file in values} == values
        assert shell.cat("pool/cache_replacement_policy").startswith("[lru] fifo random smq")


async def test_a_number_out_of_range_is_clamped_and_logged(autojump_clock, caplog):
    async with shell_on(Rig()) as shell:
        await shell.echo(90, "data/writeback_percent")
        assert (shell.cat("data/writeback_percent"), shell.cat("last_error")) == ("40", "none")
        assert "data/writeback_percent: '90' is out of range; using 40" in caplog.messages


@pytest.mark.parametrize(
    ("file", "value", "shown", "allowed"),
    [
        ("data/cache_mode", "fast", "'fast'", "writethrough, writeback, writearound or none"),
        ("data/writeback_percent", "\x1b[2J\udcff", r"'\x1b[2J\xff'", "from 0 to 40"),
        ("data/label", "two\nlines", r"'two\nlines'", "one line"),
        ("data/sequential_cutoff", "1" * 100_000, "'1111", "at most 4000 bytes"),
        ("pool/io_error_halflife", "2000", "'2000'", "only 0"),
        ("pool/internal/cutoff_writeback", "70", "'70'", "below cutoff_writeback_sync"),
    ],
    ids=lambda value: ascii(value[:20]),
)
async def test_nonsense_changes_nothing_and_is_explained(autojump_clock, file, value, shown, allowed):
    async with shell_on(Rig()) as shell:
        before = shell.cat(file)
        code, reason = await shell.refused(value, file)
        assert (code, shell.cat(file)) == (errno.EINVAL, before)
        assert reason.startswith(f"{file}: ") and shown in reason and allowed in reason
        assert reason.isprintable() and len(reason) < 250


async def test_only_the_owner_and_root_may_write(autojump_clock):
    async with shell_on(Rig()) as shell:
        for file in ("data/cache_mode", "register_dev"):
            assert await shell.refused("none", file, uid=os.getuid() + 1) == (errno.EACCES, "none")


async def test_each_of_several_writers_finds_its_own_refusal(autojump_clock):
    async with shell_on(Rig()) as shell:
        await shell.refused("fast", "data/cache_mode", pid=11)
        await shell.refused("slow", "data/cache_mode", pid=12)
        first, second = shell.json("pool/refusals")
        assert (first["pid"], second["pid"]) == (11, 12)
        assert "'fast'" in first["reason"] and "'slow'" in second["reason"]


async def test_no_credential_reaches_a_file_or_the_log(autojump_clock, caplog):
    caplog.set_level("INFO")
    async with shell_on(Rig()) as shell:
        await shell.refused("far nbds://alice:hunter2@model/disk?tls-psk-file=/keys/psk", "register_dev")
        seen = b"".join(read_everything(shell).values()).decode() + caplog.text
        assert "nbds://model" in seen
        assert not re.search("alice|hunter2|/keys", seen)


async def test_a_bug_behind_a_file_fails_that_write_alone(autojump_clock, monkeypatch):
    async with shell_on(Rig()) as shell:
        monkeypatch.setattr(shell.pool.images["data"], "drain", None)
        code, reason = await shell.refused(1, "data/drain")
        assert code == errno.EIO and "internal error" in reason
        await shell.echo(8 * KIB, "data/sequential_cutoff")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/hdd/a b.img", (None, "/hdd/a b.img", None)),
        ("data \t/hdd/a b.img", ("data", "/hdd/a b.img", None)),
        ("my disk /hdd/a=b", ("my disk", "/hdd/a=b", None)),
        ("data=/hdd/x Mode=WriteBack", ("data", "/hdd/x", "writeback")),
        ("d nbd+unix:///?socket=/run/s", ("d", "nbd+unix:///?socket=/run/s", None)),
        ("'it'\\''s' '/hdd/ x mode=none '", ("it's", "/hdd/ x mode=none ", None)),
        ("data sub/x.img", ("data", "{cwd}/sub/x.img", None)),
        ("data=x.img", ("data", "{cwd}/x.img", None)),
        ("./x.img", (None, "{cwd}/x.img", None)),
    ],
)
def test_a_device_is_named_in_any_usual_way(text, expected):
    name, location, mode = expected
    write = Write("register_dev", text, Caller(0, os.getpid()))
    assert write.registration() == (name, location.format(cwd=os.getcwd()), mode)


def test_the_default_name_is_the_base_name():
    locations = ["/dev/sdb", "nbd://model/pool/vm1", "nbd+unix:///?socket=/run/far.sock", "nbd://me:pw@model"]
    assert list(map(default_name, locations)) == ["sdb", "vm1", "far.sock", "model"]


def test_the_manual_lists_todays_files():
    page = Path(__file__).parents[2] / "docs" / "control-files.md"
    assert page.read_text() == reference.page(), (
        "run: python -m fusecache.control.reference > docs/control-files.md"
    )
