"""What QEMU, udev, mkfs and a fusecache in another namespace make of a device that is in use."""

import contextlib
import os
import signal
import subprocess

import pytest

from tests.mounts import FUSECACHE, MIB, is_running, read_at, require_root, run, wait_until, write_at
from tests.nbdkit import Nbdkit, need

DIRTY = ("--mode", "writeback", "--set", "writeback_running=0")


def qemu_io(path, *words, status=None):
    need("qemu-io")
    return run("qemu-io", "-f", "raw", *words, path, status=status)


def assert_qemu_refuses(path):
    for words in (["-c", "write 0 4k"], ["-r", "-c", "read 0 4k"]):
        assert "Is another process using the image" in qemu_io(path, *words, status=1).stderr


@contextlib.contextmanager
def between_servers(mount):
    """The server is dead, and its successor has not begun."""
    mount.scratch.expect_warning("starting a new one")
    supervisor, server = mount.supervisor_pid, mount.server_pid
    os.kill(supervisor, signal.SIGSTOP)
    try:
        os.kill(server, signal.SIGKILL)
        wait_until(lambda: not is_running(server), "the server's end")
        yield
    finally:
        os.kill(supervisor, signal.SIGCONT)
    assert mount.server_pid != server


@pytest.mark.parametrize("kind", ["file", "block"])
@pytest.mark.long
def test_qemu_refuses_the_devices_until_the_unmount_and_can_open_the_image(scratch, kind):
    files = [scratch.cache(), scratch.backing()]
    cache, backing = files if kind == "file" else map(scratch.losetup, files)
    mount = scratch.mount("--cache", cache, "--backing", f"data={backing}", *DIRTY)
    scratch.skip_check()  # a loop device is gone by then
    qemu_io(mount.image(), "-c", "write -P 7 0 4k", status=0)
    for path in {cache, backing, *files}:
        assert_qemu_refuses(path)
    copy = scratch.path / "copy"
    assert "lock" in run("qemu-img", "convert", "-f", "raw", backing, copy, status=1).stderr
    with between_servers(mount):
        assert_qemu_refuses(backing)
    assert read_at(mount.image(), MIB, 1) == b"\0"
    assert_qemu_refuses(files[1])
    mount.umount()
    qemu_io(backing, "-c", "read -P 7 0 4k", "-c", "write 0 4k", status=0)
    run(*FUSECACHE, "check", cache)


@pytest.mark.parametrize("by_loop", [False, True])
def test_a_file_that_qemu_has_open_is_refused(scratch, by_loop):
    need("qemu-io")
    file = scratch.backing()
    location = scratch.losetup(file) if by_loop else file
    with subprocess.Popen(
        ["qemu-io", "-f", "raw", file], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as qemu:
        assert qemu.stdout.read(7) == b"qemu-io"
        refusal = run(*FUSECACHE, "format", location, status=1).stderr
        qemu.communicate()
    assert f"in use by qemu-io (process {qemu.pid})" in refusal


@pytest.mark.long
def test_two_partitions_of_a_disk_serve_together_and_qemu_refuses_the_whole(scratch):
    need("sfdisk", "partx")
    file = scratch.backing("disk", 80 * MIB)
    run("sfdisk", "-q", file, input=",32M\n,\n")
    disk = scratch.losetup(file, "--partscan")
    run("partx", "--update", disk)
    run(*FUSECACHE, "format", f"{disk}p1")
    mount = scratch.mount("--cache", f"{disk}p1", "--backing", f"data={disk}p2")
    scratch.skip_check()
    for path in (disk, file):
        assert_qemu_refuses(path)
    run("flock", "--shared", "--nonblock", disk, "true")
    mount.umount()
    run(*FUSECACHE, "check", f"{disk}p1")


@pytest.mark.long
def test_udev_gets_its_lock_on_a_whole_disk_and_no_second_user_gets_the_disk(scratch):
    disks = [scratch.losetup(scratch.cache()), scratch.losetup(scratch.backing(size=32 * MIB))]
    run("mkfs.ext4", "-q", disks[1])
    mount = scratch.mount("--cache", disks[0], "--backing", f"data={disks[1]}")
    scratch.skip_check()
    for disk in disks:
        run("flock", "--shared", "--nonblock", disk, "true")
        run("flock", "--exclusive", "--nonblock", disk, "true", status=1)
        assert "in use" in run("mkfs.ext4", "-q", "-F", disk, status=1).stderr
    assert "busy" in run("mount", disks[1], scratch.mountpoint("fs"), status=32).stderr
    assert f"in use by the mount at {mount.path}" in run(*FUSECACHE, "format", disks[0], status=1).stderr
    mount.umount()
    run(*FUSECACHE, "check", disks[0])


def refusal_in_another_network(scratch, location, *, state=None, prepare="true"):
    """The second mount is in the foreground, so the time limit ends it if it is let in."""
    require_root()
    environment = os.environ | ({"FUSECACHE_STATE_DIR": str(state)} if state else {})
    command = [*FUSECACHE, "mount", scratch.mountpoint("second"), "--foreground"]
    command += ["--cache", scratch.path / "second.bin", "--backing", f"data={location}"]
    namespaces = ["unshare", "--net", "--mount", "sh", "-c", f'{prepare} && exec "$@"', "sh"]
    return run(*namespaces, *command, status=1, env=environment, timeout=30).stderr


@pytest.mark.long
def test_an_export_has_one_user_across_network_namespaces_and_takeovers(scratch):
    scratch.cache("second")
    with Nbdkit("file", scratch.backing()) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}")
        assert f"in use by the mount at {mount.path}" in refusal_in_another_network(scratch, server.uri)
        with between_servers(mount):
            assert "in use" in refusal_in_another_network(scratch, server.uri, state=scratch.path / "state")
        write_at(mount.image(), 0, b"text")
        mount.umount()


@pytest.mark.parametrize("whole_directory", [False, True])
@pytest.mark.long
def test_an_export_has_one_user_when_its_socket_is_mounted_at_another_path(scratch, whole_directory):
    scratch.cache("second")
    elsewhere = scratch.mountpoint("elsewhere")
    (elsewhere / "socket").touch()
    with Nbdkit("file", scratch.backing()) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}")
        bind = f"{server.folder} {elsewhere}" if whole_directory else f"{server.socket} {elsewhere}/socket"
        uri = f"nbd+unix:///?socket={elsewhere}/socket"
        assert "in use" in refusal_in_another_network(scratch, uri, prepare=f"mount --bind {bind}")
        mount.umount()


@pytest.mark.long
def test_a_tcp_export_has_one_user_among_those_who_share_a_state_directory(scratch):
    scratch.cache("second")
    with Nbdkit("file", scratch.backing(), tcp=True) as server:
        mount = scratch.mount("--cache", scratch.cache(), "--backing", f"data={server.uri}")
        assert "in use" in refusal_in_another_network(scratch, server.uri)
        # With its own state and its own loopback, it is another host.
        assert "cannot connect" in refusal_in_another_network(
            scratch, server.uri, state=scratch.path / "state"
        )
        mount.umount()


def test_two_loop_devices_of_a_file_have_one_user_across_network_namespaces(scratch):
    scratch.cache("second")
    one, other = scratch.losetup(file := scratch.backing()), scratch.losetup(file)
    scratch.mount("--cache", scratch.cache(), "--backing", f"data={one}")
    assert "in use" in refusal_in_another_network(scratch, other, state=scratch.path / "state")
