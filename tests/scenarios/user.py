"""What a user does to a mount and its devices, beyond tests/mounts.py."""

import contextlib
import errno
import hashlib
import mmap
import os
import random
import threading

from tests.mounts import fusecache, wait_until

BLOCK = 4096
# Dirty data stays dirty, and everything is cached, however sequential.
KEEP_DIRTY = ("--mode", "writeback", "--set", "writeback_running=0", "--set", "sequential_cutoff=0")


def noise(seed, size):
    return random.Random(seed).randbytes(size)


def read(path, offset, length):
    """With O_DIRECT, so that neither the page cache nor readahead has a say."""
    fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        with mmap.mmap(-1, length) as buffer:
            return buffer[: os.preadv(fd, [buffer], offset)]
    finally:
        os.close(fd)


def read_or_none(path, offset, length=BLOCK):
    """None stands for EIO."""
    try:
        return read(path, offset, length)
    except OSError as error:
        assert error.errno == errno.EIO
        return None


def unreadable_blocks(path, content, start=0, step=32 * BLOCK):
    """The offsets of the blocks that give EIO. All others must be right."""
    unreadable = []
    for offset in range(0, len(content), step):
        data = read_or_none(path, start + offset, step)
        if data is None and step > BLOCK:
            unreadable += unreadable_blocks(path, content[offset : offset + step], start + offset, BLOCK)
        elif data is None:
            unreadable.append(start + offset)
        elif data != content[offset : offset + step]:
            raise AssertionError(f"wrong bytes at {start + offset}")
    return unreadable


def holds(path, content, offset=0):
    """Unlike a comparison in an assert, this does not have pytest work out a difference of megabytes."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(offset)
        return file.read(len(content)) == content


def is_cached(mount, content, offset=0, name="data"):
    before = mount.device(name)["hit_bytes"]
    assert read(mount.image(name), offset, len(content)) == content
    return mount.device(name)["hit_bytes"] - before == len(content)


def warm(mount, length, name="data"):
    mount.run("warm", name, "--range", f"0:{length}")


def digests(*paths):
    return [hashlib.sha256(path.read_bytes()).hexdigest() for path in paths]


def flip(path, offset):
    with open(path, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 0x10]), offset)
        os.fsync(file.fileno())


def refusal(*arguments):
    """The message of a command that must fail, in a line or two."""
    message = fusecache(*arguments, status=1).stderr
    assert 1 <= len(message.splitlines()) <= 2, message
    return message


def mount_refusal(scratch, *arguments, at="mnt"):
    scratch.expect_warning("error: ")
    message = refusal("mount", scratch.mountpoint(at), *arguments)
    assert not os.path.ismount(scratch.path / at)
    return message


def echo_refusal(mount, file, value):
    try:
        mount.write(file, value)
    except OSError:
        return mount.read("last_error")
    raise AssertionError(f"{file} took {value}")


def wait_for_state(mount, state, name="data"):
    wait_until(lambda: mount.read(f"{name}/state") == state, f"{name} to be {state}")


@contextlib.contextmanager
def repeating(*actions):
    """Each action runs again and again in a thread of its own, at least once before the body does."""
    stop, errors, started = threading.Event(), [], threading.Semaphore(0)

    def work(action):
        try:
            while not stop.wait(0.001):
                action()
                started.release()
        except BaseException as error:
            errors.append(error)
            started.release()

    threads = [threading.Thread(target=work, args=[action], daemon=True) for action in actions]
    for thread in threads:
        thread.start()
        started.acquire()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    if errors:
        raise errors[0]
