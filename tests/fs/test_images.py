"""An image behaves like a disk, on the fast path and through pyfuse3 alike."""

import ctypes
import errno
import mmap
import os
import random
import re
import stat

import pytest

from tests.mounts import MIB, read_at, run, write_at
from tests.nbdkit import need

SIZE = 8 * MIB + 1536  # ends in the middle of a page
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
BOTH_PATHS = pytest.mark.parametrize("flags", [[], ["--no-fast-path"]], ids=["fast", "pyfuse3"])

libc = ctypes.CDLL(None, use_errno=True)


def fallocate(fd, mode, offset, length):
    """Returns the errno."""
    failed = libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length))
    return ctypes.get_errno() if failed else 0


def errno_of(call, *arguments):
    with pytest.raises(OSError) as raised:
        call(*arguments)
    return raised.value.errno


def random_step(rng, image_fds, reference_fd, can_discard):
    fd = rng.choice(image_fds)
    offset = rng.randrange(SIZE) // (grain := rng.choice((1, 512, 4096))) * grain
    length = min(rng.choice((1, 511, 512, 4096, 12288, 70_000, 70_000, 1536 << 10)), SIZE - offset)
    action = rng.random()
    if action < 0.4:
        data = rng.randbytes(length)
        assert os.pwrite(fd, data, offset) == os.pwrite(reference_fd, data, offset)
    elif action < 0.5:
        if can_discard:
            assert fallocate(fd, rng.choice((PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE)), offset, length) == 0
            os.pwrite(reference_fd, bytes(length), offset)
    elif action < 0.53:
        os.fsync(fd)
    else:
        assert os.pread(fd, length + 100, offset) == os.pread(reference_fd, length + 100, offset)


@BOTH_PATHS
@pytest.mark.long
def test_random_requests_in_every_mode_match_a_plain_file(scratch, flags):
    rng = random.Random(1)
    content = rng.randbytes(SIZE)
    reference = scratch.backing("reference", SIZE, content)
    mount = scratch.start(*flags, size=SIZE, content=content, cache_size=16 * MIB)
    with open(mount.image(), "r+b") as buffered, open(reference, "r+b") as plain:
        direct = os.open(mount.image(), os.O_RDWR | os.O_DIRECT)
        for mode in ("writeback", "writethrough", "writearound", "none", "writeback"):
            mount.write("data/cache_mode", mode)
            for _ in range(120):
                random_step(rng, [buffered.fileno(), direct], plain.fileno(), can_discard=not flags)
        os.close(direct)
    assert mount.image().read_bytes() == reference.read_bytes()
    mount.umount()
    assert (scratch.path / "data.img").read_bytes() == reference.read_bytes()


@BOTH_PATHS
def test_an_image_is_a_file_that_keeps_its_size_and_its_name(scratch, flags):
    mount = scratch.start(*flags, "--mode", "writeback", size=SIZE)
    image, other = mount.image(), mount.path / "other"
    assert sorted(run("ls", "-a", mount.path).stdout.split()) == [".", "..", "control", "data"]
    assert image.stat().st_mode == stat.S_IFREG | 0o600
    write_at(image, 0, b"kept")
    scratch.expect_warning("refused a truncation")
    refused = [
        (os.truncate, image, 0),
        (os.truncate, image, SIZE + 1),
        (os.open, image, os.O_WRONLY | os.O_TRUNC),
        (os.open, other, os.O_WRONLY | os.O_CREAT),
        (os.rename, image, other),
        (os.link, image, other),
        (os.symlink, image, other),
        (os.mkdir, other),
        (os.mkfifo, other),
        (os.unlink, image),
        (os.rmdir, mount.control),
        (os.chmod, image, 0o4600),
        (os.chmod, mount.control, 0o777),
        (os.chmod, mount.path, 0o777),
    ]
    assert [errno_of(*call) for call in refused] == [errno.EPERM] * len(refused)
    assert errno_of(os.stat, other) == errno_of(os.stat, mount.control / "nonsense") == errno.ENOENT
    os.truncate(image, SIZE)
    os.utime(image)

    for direct in (0, os.O_DIRECT):
        fd = os.open(image, os.O_RDWR | direct)
        assert errno_of(os.pwrite, fd, b"x", SIZE) == errno_of(os.pwrite, fd, b"x", 2**62) == errno.ENOSPC
        assert os.pwrite(fd, b"abcd", SIZE - 2) == 2
        assert (os.pread(fd, 9, SIZE - 2), os.pread(fd, 9, SIZE), os.pread(fd, 9, 2**62)) == (b"ab", b"", b"")
        os.close(fd)
    assert (image.stat().st_size, read_at(image, 0, 4)) == (SIZE, b"kept")

    for direct in (0, os.O_DIRECT):
        fd = os.open(image, os.O_RDWR | direct)
        with mmap.mmap(fd, SIZE) as mapped:
            assert mapped[:4] == b"kept"
            mapped[5000 + direct : 5006 + direct] = mapped[SIZE - 6 :] = b"mapped"
            mapped.flush()
        os.close(fd)
    mount.umount()
    home = (scratch.path / "data.img").read_bytes()
    assert (home[5000:5006], home[5000 + os.O_DIRECT :][:6], home[SIZE - 6 :]) == (b"mapped",) * 3


@BOTH_PATHS
def test_qemu_writes_the_last_sector_of_an_image_that_ends_inside_a_page(scratch, flags):
    need("qemu-io")
    mount = scratch.start(*flags, size=SIZE)
    run("qemu-io", "-f", "raw", "--cache=none", "-c", f"write -P 120 {SIZE - 512} 512", mount.image())
    fd = os.open(mount.image(), os.O_RDWR | os.O_DIRECT)
    assert os.pwrite(fd, b"a", 0) == 1
    assert (os.pread(fd, 2, 0), os.pread(fd, 1, SIZE - 1)) == (b"a\0", b"x")
    os.close(fd)
    assert (read_at(mount.image(), 0, 1), read_at(mount.image(), SIZE - 513, 600)) == (
        b"a",
        b"\0" + b"x" * 512,
    )


def test_fallocate_zeroes_ranges_and_never_resizes(scratch):
    mount = scratch.start(size=SIZE, content=b"x" * SIZE)
    with open(mount.image(), "r+b") as file:
        fd = file.fileno()
        assert fallocate(fd, 0, 0, SIZE) == fallocate(fd, KEEP_SIZE, 0, 2 * SIZE) == 0
        assert fallocate(fd, 0, 0, SIZE + 1) == fallocate(fd, ZERO_RANGE, 0, SIZE + 1) == errno.ENOSPC
        assert fallocate(fd, COLLAPSE_RANGE, 0, MIB) == errno.EOPNOTSUPP
        assert fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 2 * SIZE, MIB) == 0
        assert fallocate(fd, PUNCH_HOLE | KEEP_SIZE, SIZE - 10, MIB) == 0
    assert mount.image().read_bytes() == b"x" * (SIZE - 10) + bytes(10)


def test_direct_writes_that_ask_to_be_synchronous_are_flushed(scratch):
    mount = scratch.start("--mode", "writeback")

    def flushes():
        return sum(map(int, re.findall(r'seconds_count{.*op="flush".*} (\d+)', mount.read("metrics"))))

    for open_flags, write_flags, more in (
        (0, 0, 0),
        (os.O_DSYNC, 0, 1),
        (os.O_SYNC, 0, 1),
        (0, os.RWF_DSYNC, 1),
    ):
        before, fd = flushes(), os.open(mount.image(), os.O_RDWR | os.O_DIRECT | open_flags)
        assert os.pwritev(fd, [bytes(4096)], 0, write_flags) == 4096
        os.close(fd)
        assert flushes() == before + more
    before = flushes()
    job = ["--rw=write", "--bs=4k", "--size=32k", "--ioengine=libaio", "--direct=1", "--sync=dsync"]
    run("fio", "--name=asynchronous", f"--filename={mount.image()}", *job)
    assert flushes() == before + 8


def test_control_files_work_with_ordinary_tools(scratch):
    mount = scratch.start()
    run("sh", "-c", 'echo 20 > "$0"', mount.control / "data/writeback_percent")
    assert mount.read("data/writeback_percent") == "20"
    assert "writeback_percent" in run("ls", "-lR", mount.control).stdout
    assert errno_of(os.open, mount.control / "data/state", os.O_WRONLY) == errno.EACCES
    assert errno_of(os.open, mount.control / "register_dev", os.O_RDONLY) == errno.EACCES

    with open(mount.control / "data/writeback_percent", "r+b", buffering=0) as file:
        first = file.read(1)
        mount.write("data/writeback_percent", 35)
        assert first + file.read() == b"20\n"
        assert os.pread(file.fileno(), MIB, 0) == b"35\n"
        assert errno_of(os.pwrite, file.fileno(), b"1" * (2 * MIB), 0) in (errno.EINVAL, errno.E2BIG)
        os.fsync(file.fileno())
    assert mount.read("data/writeback_percent") == "35"
