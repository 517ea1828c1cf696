"""What `status` and `top` make of the engine's states."""

import re

import click
import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from fusecache.engine.manage.register_backing import add_backing
from fusecache_cli.status import render
from fusecache_cli.top import Watch
from fusecache_cli.wording import percent
from tests.control.shell import shell_on
from tests.rig import KIB, MIB, Rig, noise


def said(shell):
    """The whole text of `status` on one line, once it is known to fit 80 columns."""
    lines = [click.unstyle(line) for line in render(shell.json("pool/status"), 80)]
    assert all(len(line) <= 80 and line.isprintable() for line in lines)
    return " ".join(" ".join(lines).split())


async def test_status_follows_dirty_data_from_its_writing_to_its_draining(autojump_clock):
    async with shell_on(Rig(disk_timing=Latency(0.01)), "writeback", writeback_rate=8) as shell:
        assert "/mnt/fc: healthy" in said(shell) and "Dirty nothing" in said(shell)
        await shell.pool.images["data"].write(0, noise(512 * KIB))
        await trio.sleep(10.5)
        # 20 s of writeback_delay are left, and the disk then needs about a second.
        assert re.search(r"draining at 4 KiB/s; clean in about 2[0-3] s if left idle", said(shell)), said(
            shell
        )
        await trio.sleep(25)
        assert "Dirty nothing" in said(shell)


async def test_status_names_a_failing_device_and_the_range(autojump_clock):
    rig = Rig()
    async with shell_on(rig, "writeback") as shell:
        await shell.pool.images["data"].write(MIB, noise(8 * KIB))
        rig.disk.fail(Op.WRITE)
        await trio.sleep(120)
        text = said(shell)
        assert "1 problem" in text and "1M:8k" in text and "writeback is failing on data" in text
        assert "Safe At risk: 8 KiB of dirty data is only in the cache" in text
        assert "To do data: writeback to" in text


async def test_status_begins_with_safety_benefit_and_what_to_do(autojump_clock):
    async with shell_on(Rig(), "writeback", sequential_cutoff=0) as shell:
        image = shell.pool.images["data"]
        assert re.match(
            r"/mnt/fc: healthy, up \w+ \w+ Safe Yes: .* Helping Too early .* To do Nothing", said(shell)
        )
        await image.read(0, 64 * KIB)
        assert "Helping Hardly with reads: 0% of 64 KiB" in said(shell)
        for _ in range(3):
            await image.read(0, 64 * KIB)
        assert "Helping Yes: 75% of 256 KiB read came from the cache To do" in said(shell)
        await shell.echo("0", "data/writeback_running")
        await image.write(0, noise(8 * KIB))
        assert "Safe Yes, as long as the cache lasts: it alone has 8 KiB of dirty data" in said(shell)
        assert "To do Write 1 to writeback_running of data" in said(shell)
        await shell.echo("none", "data/cache_mode")
        assert "Helping No: nothing is being cached" in said(shell)


async def test_status_credits_what_was_read_ahead(autojump_clock):
    async with shell_on(Rig()) as shell:
        for offset in range(0, 1024 * KIB, 8 * KIB):
            await shell.pool.images["data"].read(offset, 8 * KIB)
        assert "By reading ahead: 0% of 1 MiB read came from the cache, and 9" in said(shell)


async def test_status_compares_a_read_with_one_from_the_disk(autojump_clock):
    async with shell_on(Rig(disk_timing=Latency(0.5)), sequential_cutoff=0, readahead=0) as shell:
        for number in range(200):
            await shell.pool.images["data"].read(number % 100 * 8 * KIB, 4 * KIB)
        assert "50% of 800 KiB read" in said(shell) and "one from the disks 500 ms" in said(shell)


async def test_data_is_not_called_safe_while_a_disk_hangs_or_after_it_dropped_writes(autojump_clock):
    rig = Rig()
    async with shell_on(rig) as shell:
        image = shell.pool.images["data"]
        async with trio.open_nursery() as nursery:
            rig.disk.hang()
            nursery.start_soon(image.read, MIB, 4 * KIB)
            await trio.sleep(20)
            assert "Safe Cannot tell" in said(shell) and "has not answered for" in said(shell)
            rig.disk.release()
        assert "healthy" in said(shell)
        await image.write(0, noise(8 * KIB))
        rig.disk.fail(Op.FLUSH)
        with pytest.raises(OSError):
            await image.flush()
        assert "Safe No: 8 KiB of data is damaged or may be lost" in said(shell)


async def test_status_says_who_is_throttled(autojump_clock):
    async with shell_on(Rig(disk_timing=Latency(0.05)), "writeback", sequential_cutoff=0) as shell:
        image = shell.pool.images["data"]
        for number in range(128):
            await image.write(number * 128 * KIB, bytes(64 * KIB))
            if image.throttle.active:
                break
        assert "Writers throttled on data" in said(shell)


async def test_long_and_odd_names_stay_text_within_the_width(autojump_clock):
    rig, path = Rig(), "/" + "p" * 200 + "\x1b[2J\n.img"
    rig.add(path, MIB)
    async with shell_on(rig) as shell:
        await add_backing(shell.pool, "[red]" + "n" * 120, path)
        assert "[red]nnn" in said(shell) and r"\n.img" in said(shell)


async def test_top_shows_rates_and_the_busiest_images(autojump_clock):
    rig = Rig()
    async with shell_on(rig) as shell:
        for number in range(30):
            rig.add(f"/d{number}", MIB)
            await shell.echo(f"/d{number}", "register_dev")
        watch = Watch(shell.json("pool/status"))
        for reads in (0, 4):
            for _ in range(reads):
                await shell.pool.images["d29"].read(0, 64 * KIB)
                await trio.sleep(0.5)
            await trio.sleep(2 - reads / 2)
            watch.update(shell.json("pool/status"))
    lines = [click.unstyle(line) for line in watch.frame(80, 24)]
    assert len(lines) == 24 and max(map(len, lines)) <= 80
    words = [" ".join(line.split()) for line in lines]
    assert "Read 128 KiB/s ▁█ max 128 KiB" in words
    assert "d29 128 KiB 75% 0 B 0 B 0 B clean" in words
    assert words[-1] == "and 26 more"


@pytest.mark.parametrize(
    ("part", "text"), [(0, "0%"), (1, "<1%"), (500, "50%"), (999, ">99%"), (1000, "100%")]
)
def test_a_percentage_is_never_rounded_to_all_or_nothing(part, text):
    assert percent(part, 1000) == text
