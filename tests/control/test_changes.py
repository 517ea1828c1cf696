"""Live changes by `echo`, and the jobs that they start."""

import errno

import pytest
import trio

from fusecache.devices.core import Op
from fusecache.devices.timing import Latency
from tests.control.shell import shell_on
from tests.rig import KIB, MIB, Rig, noise

PAUSED = {"mode": "writeback", "writeback_running": 0}
DATA = noise(MIB)


async def test_a_detach_runs_on_without_holding_the_writer(autojump_clock):
    rig = Rig(disk_timing=Latency(0.5))
    async with shell_on(rig, **PAUSED) as shell:
        await shell.pool.images["data"].write(0, DATA)
        began = trio.current_time()
        await shell.echo(1, "data/detach")
        assert trio.current_time() - began < 0.1
        assert shell.cat("data/state") == "dirty"
        assert (await shell.refused(1, "data/attach"))[0] == errno.EBUSY

        assert (await shell.jobs_end())["state"] == "done"
        assert shell.cat("data/state") == "no cache" and rig.disk.peek(0, MIB, durable=True) == DATA
        assert "bdev0" not in shell.ls("pool") and "cache" not in shell.ls("data")


async def test_attach_takes_this_pools_uuid_only(autojump_clock):
    async with shell_on(Rig()) as shell:
        assert (await shell.refused(shell.pool.uuid, "data/attach"))[0] == errno.EINVAL
        await shell.echo(1, "data/detach")
        assert (await shell.refused("short", "data/attach"))[0] == errno.EINVAL
        assert (await shell.refused("f" * 32, "data/attach"))[0] == errno.ENOENT
        await shell.echo(shell.pool.uuid.upper(), "data/attach")
        assert shell.cat("pool/bdev0/state") == "clean"


async def test_an_open_image_is_not_unregistered(autojump_clock):
    rig = Rig(disk_timing=Latency(0.5))
    async with shell_on(rig, **PAUSED) as shell:
        await shell.pool.images["data"].write(0, DATA)
        shell.open_by["data"] = ["/dev/loop7", "qemu (pid 812)"]
        code, reason = await shell.refused(1, "data/unregister")
        assert code == errno.EBUSY and "/dev/loop7, qemu (pid 812)" in reason
        assert shell.cat("data/state") == "dirty" and not shell.tree.is_leaving("data")

        shell.open_by.clear()
        await shell.echo(1, "data/unregister")
        assert shell.tree.is_leaving("data")
        await shell.jobs_end()
        assert "data" not in shell.ls("") and shell.ls("block") == ["cache0"]
        assert rig.disk.peek(0, MIB, durable=True) == DATA


async def test_a_failing_drain_names_the_range_and_drains_the_other_devices(autojump_clock):
    rig = Rig(disk_timing=Latency(0.1))
    other = rig.add("/other", 4 * MIB)
    async with shell_on(rig, **PAUSED) as shell:
        await shell.echo("/other mode=writeback", "register_dev")
        await shell.pool.images["other"].write(0, DATA)
        for offset in (0, 2 * MIB):
            await shell.pool.images["data"].write(offset, DATA[: 8 * KIB])
        rig.disk.fail(Op.WRITE, error=errno.ENOSPC, start=MIB)

        await shell.echo("tag=mine", "pool/drain")
        job = await shell.jobs_end()
        assert (job["tag"], job["state"]) == ("mine", "failed")
        for text in (job["error"], shell.cat("last_error")):
            assert all(part in text for part in ("data", "2M:8k", "No space left", "--discard-dirty-data"))
        assert other.peek(0, MIB, durable=True) == DATA and shell.cat("data/dirty_data") == "8.0k"

        await shell.echo("discard-dirty-data", "pool/drain")
        job = await shell.jobs_end()
        assert job["state"] == "done" and job["notes"][1:] == ["  2M:8k"]
        assert shell.cat("data/state") == "clean" and rig.disk.peek(0, 8 * KIB) == DATA[: 8 * KIB]


async def test_a_job_shows_its_progress_and_only_its_tag_cancels_it(autojump_clock):
    async with shell_on(Rig(disk_timing=Latency(1))) as shell:
        await shell.echo("0:6M tag=a", "data/warm")
        await shell.echo("tag=b", "pool/cancel")
        await trio.sleep(1.5)
        (job,) = shell.json("pool/status")["jobs"]
        assert 0 < job["done_bytes"] < job["total_bytes"] == 6 * MIB
        await shell.echo("tag=a", "pool/cancel")
        assert (await shell.jobs_end())["state"] == "cancelled"


async def test_old_jobs_are_forgotten(autojump_clock):
    async with shell_on(Rig()) as shell:
        for _ in range(50):
            await shell.echo(1, "data/drain")
        assert len(shell.json("pool/jobs")) == 50
        await trio.sleep(61)
        assert len(shell.json("pool/jobs")) == 32


async def test_pins_are_listed_refused_where_too_large_and_released(autojump_clock):
    async with shell_on(Rig()) as shell:
        await shell.echo("1M:2M", "data/pin")
        await shell.jobs_end()
        assert (await shell.refused("all", "data/pin"))[0] == errno.ENOSPC
        assert "START:LENGTH" in (await shell.refused("lots", "data/pin"))[1]
        assert (await shell.refused("15M:2M", "data/unpin"))[0] == errno.EINVAL
        await shell.echo("1536k:512k", "data/unpin")
        assert shell.cat("data/pinned") == "1M:512k\n2M:1M"
        status = shell.json("pool/status")
        assert status["pool"]["pinned_bytes"] == status["devices"][0]["pinned_bytes"] == 1536 * KIB
        await shell.echo("all", "data/unpin")
        assert shell.cat("data/pinned") == "none"


async def test_an_image_grows_and_does_not_shrink(autojump_clock):
    rig = Rig(disk_timing=Latency(0.2))
    async with shell_on(rig) as shell:
        rig.disk.resize(20 * MIB)
        await shell.echo(1, "data/grow")
        assert shell.cat("block/data/size") == str(20 * MIB // 512)
        rig.disk.resize(MIB)
        _, reason = await shell.refused(1, "data/grow")
        assert str(20 * MIB) in reason and str(MIB) in reason


async def test_a_mount_without_a_cache_gains_two_and_loses_them_again(autojump_clock):
    rig = Rig(caches=())
    for name in ("/ssd0", "/ssd1"):
        await rig.spare_cache(name, 8 * MIB)
    async with shell_on(rig, **PAUSED) as shell:
        assert shell.cat("data/state") == "no cache" and shell.json("pool/status")["caches"] == []
        assert "register --cache" in (await shell.refused(1, "data/attach"))[1]
        await shell.echo("/ssd0", "register_cache")
        await shell.echo("/ssd1", "fs/bcache/register")
        await shell.pool.images["data"].write(0, DATA)
        assert (shell.cat("pool/bdev0/state"), shell.cat("pool/cache1/path")) == ("dirty", "/ssd1")

        await shell.echo(1, "cache0/unregister")
        assert (await shell.jobs_end())["state"] == "done" and "cache0" not in shell.ls("pool")
        await shell.echo(1, "pool/unregister")
        assert (await shell.jobs_end())["state"] == "done"
        assert shell.ls("fs/bcache") == ["register", "register_quiet"]
        assert rig.disk.peek(0, MIB, durable=True) == DATA


async def test_bcaches_register_tells_a_backing_device_from_a_cache(autojump_clock):
    rig = Rig()
    rig.add("/dev/model", 4 * MIB)
    async with shell_on(rig) as shell:
        assert "fusecache format" in (await shell.refused("/dev/model", "register_cache"))[1]
        await shell.echo("/dev/model", "fs/bcache/register")
        assert shell.cat("model/backing_dev_path") == "/dev/model"
        assert (await shell.refused("/dev/model", "fs/bcache/register"))[0] == errno.EBUSY
        await shell.echo("/dev/model", "fs/bcache/register_quiet")


async def test_a_uuid_names_a_device(autojump_clock):
    rig, uuid = Rig(), "7c1f2a9e-3b44-4d0a-9e57-0a6d8c2b1f35"
    rig.add("/other", 4 * MIB)
    async with shell_on(rig) as shell:
        await shell.echo(f"{uuid} /other", "register_dev")
        assert shell.cat(f"{uuid}/backing_dev_uuid") == uuid


async def test_a_failed_flush_is_cleared_by_hand(autojump_clock):
    rig = Rig()
    async with shell_on(rig) as shell:
        image = shell.pool.images["data"]
        await image.write(0, DATA)
        rig.disk.fail(Op.FLUSH, times=1)
        for _ in range(2):
            with pytest.raises(OSError):
                await image.flush()
        assert "clear_flush_error" in shell.cat("data/problems")
        await shell.echo(1, "data/clear_flush_error")
        await image.flush()


async def test_256_devices_each_have_their_directory_and_the_next_is_refused(autojump_clock):
    rig = Rig(caches=(48 * MIB,))
    async with shell_on(rig) as shell:
        for number in range(1, 257):
            rig.add(f"/d{number}", MIB, holds_data=False)
        for number in range(1, 256):
            await shell.echo(f"/d{number}", "register_dev")
        assert "at most 256" in (await shell.refused("/d256", "register_dev"))[1]
        assert shell.cat("pool/bdev255/backing_dev_name") == "d255"
        assert len(shell.json("pool/status")["devices"]) == 256


async def test_a_lasting_node_outlives_every_change_that_its_directory_does(autojump_clock):
    async with shell_on(Rig()) as shell:
        lasting = {path: node for path, node in shell.walk() if node.lasting}
        assert ("block", "data", "bcache", "state") in lasting and ("block", "data") not in lasting
        for file in ("data/detach", "pool/unregister", "data/unregister"):
            await shell.echo(1, file)
            await shell.jobs_end()
            nodes = {(): None, **dict(shell.walk())}
            assert all(nodes.get(path) == node for path, node in lasting.items() if path[:-1] in nodes)
