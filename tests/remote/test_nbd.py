"""NBD devices against a real nbdkit."""

import contextlib
import errno
import os

import pytest
import trio

from fusecache.devices import libnbd, locking, nbd
from fusecache.devices.core import Buffer, Op
from fusecache.errors import FusecacheError
from tests.devices.scratch import content, opened, sparse_file, start_dying_server, until
from tests.mounts import MIB, read_at, run, write_at
from tests.nbdkit import Nbdkit, need


@pytest.fixture
def disk(tmp_path):
    return sparse_file(tmp_path / "disk")


async def refusal_of(uri, **options):
    with pytest.raises(FusecacheError) as refusal:
        async with opened(uri, **options):
            pass
    return str(refusal.value)


async def test_many_requests_are_in_flight_at_once(tmp_path):
    log = tmp_path / "log"
    with Nbdkit("--filter=log", "--filter=delay", "memory", "1M", "rdelay=1000", f"logfile={log}") as server:
        async with opened(server.uri) as device:
            for number in range(16):
                device.begin(Op.READ, number * 4096, 4096, Buffer(4096))
            await until(lambda: log.read_text().count(" Read id=") == 16)


async def test_large_writes_and_reads_cross_without_deadlock():
    with Nbdkit("memory", "80M") as server:
        async with opened(server.uri) as device:
            data = Buffer.copy_of(os.urandom(MIB) * 33)
            read = device.begin(Op.READ, 40 * MIB, 33 * MIB, Buffer.empty(33 * MIB))
            await device.write(0, data)
            await read.result()
            assert await content(device, 0, 33 * MIB) == bytes(data.view())


async def test_a_flush_reaches_the_server_and_a_zero_is_never_a_trim(disk, tmp_path):
    log = tmp_path / "log"
    with Nbdkit("--filter=log", "file", sparse_file(disk, 5 << 30), f"logfile={log}") as server:
        async with opened(server.uri) as device:
            assert device.zeroes_cheaply
            await device.write((5 << 30) - MIB, b"x" * MIB)
            await device.zero(0, 5 << 30)
            await device.flush()
    assert " Flush id=" in log.read_text() and " Trim id=" not in log.read_text()
    assert disk.stat().st_blocks * 512 < MIB


async def test_a_server_that_cannot_zero_quickly_does_not_count_as_cheap():
    with Nbdkit("--filter=nozero", "memory", "16M", "zeromode=emulate") as server:
        async with opened(server.uri) as device:
            await device.write(0, b"x" * 16 * MIB)
            await device.zero(4096, 12 * MIB)
            assert await content(device, 4095, 12 * MIB + 2) == b"x" + bytes(12 * MIB) + b"x"
            assert not device.zeroes_cheaply


async def test_a_read_only_export_refuses_writes(disk):
    with Nbdkit("--readonly", "file", disk) as server:
        async with opened(server.uri) as device:
            assert device.read_only
            await device.flush()
            with pytest.raises(OSError, match="Read-only"):
                await device.write(0, b"x")


async def test_the_servers_errors_come_through_and_pass(disk, tmp_path):
    trigger = tmp_path / "failing"
    with Nbdkit(
        "--filter=error", "file", disk, "error=ENOSPC", "error-rate=1", f"error-file={trigger}"
    ) as server:
        async with opened(server.uri) as device:
            trigger.touch()
            with pytest.raises(OSError, match="No space"):
                await device.write(0, Buffer(512))
            trigger.unlink()
            await device.write(0, Buffer(512))


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("flushed", [False, True])
async def test_a_restart_is_bridged_and_is_a_loss_only_with_unflushed_writes(disk, monkeypatch, tcp, flushed):
    monkeypatch.setattr(nbd, "OUTAGE_GRACE_SECONDS", 60)
    with Nbdkit("file", disk, tcp=tcp) as server:
        async with opened(server.uri) as device:
            await device.write(0, b"data")
            if flushed:
                await device.flush()
            with server.paused():
                read, flush = device.begin(Op.READ, 0, 512, Buffer(512)), device.begin(Op.FLUSH)
                server.kill()
            server.start()
            await read.result()
            await flush.waiter.wait()
            assert bytes(read.view()[:4]) == b"data"
            assert (device.losses, flush.error) == ((0, 0) if flushed else (1, errno.EIO))


async def fails(device):
    try:
        await device.read(0, 512)
    except OSError:
        return True
    return False


async def test_transfers_fail_during_an_outage_and_a_shrunken_export_does_not_end_it(
    disk, monkeypatch, caplog
):
    monkeypatch.setattr(nbd, "OUTAGE_GRACE_SECONDS", 0.05)
    with Nbdkit("file", disk) as server:
        async with opened(server.uri) as device:
            server.kill()
            assert await fails(device)
            os.truncate(disk, MIB)
            server.start()
            await until(lambda: f"shrunk from {4 * MIB} to {MIB}" in caplog.text)
            assert await fails(device)
            os.truncate(disk, 4 * MIB)
            while await fails(device):
                await trio.sleep(0.01)


async def test_nothing_is_written_to_another_disk_that_takes_the_servers_place(disk, monkeypatch, caplog):
    async def sign_of_change(returned):
        return None if await content(returned, 1, 3) == b"urs" else "it has another mark"

    monkeypatch.setattr(nbd, "OUTAGE_GRACE_SECONDS", 60)
    with Nbdkit("file", disk) as server:
        async with opened(server.uri) as device:
            device.sign_of_change = sign_of_change
            server.kill()
            server.start()
            write = device.begin(Op.WRITE, 512, 512, Buffer.copy_of(b"x" * 512))
            await until(lambda: "not the same disk: it has another mark" in caplog.text)
            assert read_at(disk, 512, 1) == b"\0"
            write_at(disk, 0, b"ours")
            await write.result()
    assert read_at(disk, 512, 1) == b"x"


async def test_growth_is_found_and_loses_nothing(disk):
    with Nbdkit("file", disk) as server:
        async with opened(server.uri) as device:
            await device.write(0, b"old")
            os.truncate(disk, 8 * MIB)
            assert await device.measure() == 8 * MIB
            await device.write(8 * MIB - 3, b"new")
            assert device.losses == 0
    assert disk.read_bytes() == b"old" + bytes(8 * MIB - 6) + b"new"


async def test_closing_does_not_wait_for_a_hung_server(disk):
    with Nbdkit("file", disk) as server, contextlib.ExitStack() as stack:
        async with opened(server.uri) as device:
            stack.enter_context(server.paused())
            write = device.begin(Op.WRITE, 0, 4 * MIB, Buffer(4 * MIB))
        assert write.error == errno.EIO


async def test_a_successor_waits_for_the_writes_of_a_killed_server(tmp_path):
    landed = tmp_path / "landed"
    slow = [
        "get_size=echo 1M",
        "thread_model=echo parallel",
        f"pwrite=cat >/dev/null; sleep 0.5; touch {landed}",
    ]
    with Nbdkit("eval", *slow, "pread=exit 1") as server:
        async with opened(server.uri) as device:
            kept = os.dup(device.lock_fd)
        start_dying_server(server.uri, kept).communicate()
        async with opened(server.uri, lock_fd=kept):
            os.close(kept)
            assert landed.exists()


async def test_one_export_under_two_spellings_has_one_user(monkeypatch):
    with Nbdkit("memory", "1M", tcp=True) as server:
        async with opened(server.uri, user="the first"):
            monkeypatch.setattr(locking, "PATIENCE_SECONDS", 0)
            assert "in use by the first" in await refusal_of(f"nbd://localhost:{server.port}/")


async def test_a_server_that_is_absent_or_silent_is_named(disk, tmp_path, monkeypatch):
    assert "No such file" in await refusal_of(f"nbd+unix:///?socket={tmp_path}/none")
    monkeypatch.setattr(nbd, "HANDSHAKE_SECONDS", 0.05)
    with Nbdkit("file", disk) as server, server.paused():
        assert f"{server.uri}: no handshake" in await refusal_of(server.uri)


async def test_without_libnbd_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(libnbd, "LIBRARY", "libnbd-absent.so.0")
    libnbd.library.cache_clear()
    assert "apt install libnbd0" in await refusal_of(f"nbd+unix:///?socket={tmp_path}/none")


async def test_tls_with_a_shared_key_works_and_shows_no_credential(tmp_path):
    right, wrong = tmp_path / "secret-right", tmp_path / "secret-wrong"
    right.write_text(f"alice:{'ab' * 32}\n")
    wrong.write_text(f"alice:{'cd' * 32}\n")
    with Nbdkit("--tls=require", f"--tls-psk={right}", "memory", "4M", tcp=True) as server:
        prefix = f"nbds://alice@127.0.0.1:{server.port}/?tls-psk-file="
        async with opened(prefix + str(right)) as device:
            await device.write(0, data := os.urandom(MIB))
            reads = [device.begin(Op.READ, n * 512, 512, Buffer(512)) for n in range(100)]
            for read in reads:
                await read.result()
            assert await content(device, 0, MIB) == data
        texts = [device.location, device.identity]
        texts += [await refusal_of(prefix + str(keys)) for keys in (wrong, tmp_path / "secret-missing")]
        assert not any(secret in " ".join(texts) for secret in ("alice", "secret", "abab", "cdcd"))
        assert "TLS" in await refusal_of(server.uri)


def certificates(folder):
    need("openssl")
    folder.mkdir()
    key, certificate = folder / "server-key.pem", folder / "server-cert.pem"
    kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-subj", "/CN=localhost"]
    run("openssl", "req", "-x509", *kind, "-keyout", key, "-out", certificate)
    (folder / "ca-cert.pem").write_bytes(certificate.read_bytes())
    return folder


async def test_tls_with_certificates_accepts_only_the_right_server(tmp_path):
    right, wrong = certificates(tmp_path / "right"), certificates(tmp_path / "wrong")
    with Nbdkit("--tls=require", f"--tls-certificates={right}", "memory", "1M", tcp=True) as server:
        prefix = f"nbds://localhost:{server.port}/?tls-certificates="
        async with opened(prefix + str(right)) as device:
            assert await content(device, 0, 1) == b"\0"
        assert "cannot connect" in await refusal_of(prefix + str(wrong))
