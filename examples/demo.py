"""`make demo`: caches a slow disk in a scratch folder, shows the difference, and cleans up.

Each step prints the command that it runs. The slow disk is a file that nbdkit serves with a delay.
"""

import json
import mmap
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fusecache.units import format_size

DELAY_MS = 5
DISK_BYTES = 256 << 20
FILE_BYTES = 32 << 20
BLOCK_BYTES = 4096
WRITE_SECONDS = 1.5
MOUNT = ["fusecache", "mount", "fc", "--cache", "cache.bin"]


class DemoError(Exception):
    pass


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        with ExitStack() as cleanup:
            demonstrate(cleanup)
    except (DemoError, OSError) as error:
        sys.exit(f"The demo failed: {error}")
    except KeyboardInterrupt:
        sys.exit("The demo was interrupted.")
    print("\nDone, and the scratch folder is gone. Next: docs/getting-started.md")


def demonstrate(cleanup: ExitStack) -> None:
    scratch = cleanup.enter_context(scratch_folder())
    heading(f"A slow disk ({DELAY_MS} ms a request) and a cache, in {scratch}")
    disk = cleanup.enter_context(slow_disk(scratch))
    run("fusecache", "format", "cache.bin", "--size", "256M")
    os.mkdir("fc")
    cleanup.callback(unmount_if_mounted, "fc", "fusecache", "umount", "--keep-dirty")
    run(*MOUNT, "--backing", f"data={disk}", "--mode", "none")
    file = put_filesystem_on_image(cleanup)
    with open(file, "r+b" if os.path.exists(file) else "wb") as stream:
        stream.write(random.randbytes(FILE_BYTES))
        stream.flush()
        os.fsync(stream.fileno())
    show_reads(file)
    show_writes(file)
    show_draining()
    heading("How it went")
    run("fusecache", "status", "fc")
    heading("Taking it down")
    if os.path.ismount("srv"):
        run("umount", "srv")
    run("fusecache", "umount", "fc")
    run("fusecache", "check", "cache.bin")


def can_attach_loops() -> bool:
    return os.geteuid() == 0 and os.path.exists("/dev/loop-control")


def put_filesystem_on_image(cleanup: ExitStack) -> str:
    """Returns the file to read and write."""
    if not can_attach_loops():
        heading("A loop device needs root, so this run uses the image file itself, without ext4")
        return "fc/data"
    heading("ext4 on a loop device, with one file that is not cached yet")
    loop = run("fusecache", "loop", "fc", "data").strip()
    run("mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", loop)
    os.mkdir("srv")
    cleanup.callback(unmount_if_mounted, "srv", "umount")
    run("mount", loop, "srv")
    return "srv/file"


def show_reads(file: str) -> None:
    heading("Random 4 KiB reads, cold and then warm")
    echo("writethrough", "cache_mode")
    options = ["--range", "0:32M", "--seconds", "2", "--json"]
    cold, warm = (
        each["iops"] for each in json.loads(run("fusecache", "verify", file, *options, show=False))["passes"]
    )
    print(f"  cold {cold:9,.0f} a second\n  warm {warm:9,.0f} a second, {warm / cold:.0f} times as many")


def show_writes(file: str) -> None:
    heading("Random 4 KiB writes, with an fsync after every 32")
    through = writes_a_second(file)
    print(f"  writethrough {through:9,.0f} a second")
    echo("writeback", "cache_mode")
    echo("0", "writeback_running")
    back = writes_a_second(file)
    print(f"  writeback    {back:9,.0f} a second, {back / through:.0f} times as many")


def writes_a_second(file: str) -> float:
    block = mmap.mmap(-1, BLOCK_BYTES)  # aligned, as O_DIRECT needs it
    block.write(random.randbytes(BLOCK_BYTES))
    with open(os.open(file, os.O_WRONLY | os.O_DIRECT), "wb") as stream:
        began, count = time.monotonic(), 0
        while time.monotonic() - began < WRITE_SECONDS:
            for _ in range(32):
                os.pwrite(stream.fileno(), block, random.randrange(0, FILE_BYTES, BLOCK_BYTES))
            os.fsync(stream.fileno())
            count += 32
        return count / (time.monotonic() - began)


def show_draining() -> None:
    heading("Dirty data drains to the slow disk in the background")
    most = dirty_bytes()
    show_dirty(0, most, most)
    echo("0", "writeback_percent")
    echo("1", "writeback_delay")
    echo("1", "writeback_running")
    began, shown = time.monotonic(), most
    while shown and (elapsed := time.monotonic() - began) < 30:
        now = dirty_bytes()
        if not now or now < shown - most / 6:
            show_dirty(elapsed, now, most)
            shown = now
        time.sleep(0.02)


def show_dirty(seconds: float, now: int, most: int) -> None:
    print(f"  {seconds:4.1f} s {format_size(now):>10} dirty {'#' * round(40 * now / max(most, 1))}")


def dirty_bytes() -> int:
    return json.loads(Path("fc/control/pool/status").read_text())["pool"]["dirty_bytes"]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    path = Path(tempfile.mkdtemp(prefix="fusecache-demo-"))
    os.environ["FUSECACHE_STATE_DIR"] = str(path / "state")
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin"
    os.chdir(path)
    try:
        yield path
    finally:
        os.chdir("/")
        if os.path.ismount(path / "srv") or os.path.ismount(path / "fc"):
            print(f"Something still uses {path}. Unmount what is in it, then remove it.", file=sys.stderr)
        else:
            shutil.rmtree(path)


@contextmanager
def slow_disk(scratch: Path) -> Iterator[str]:
    if not shutil.which("nbdkit"):
        raise DemoError("it needs nbdkit, which `make demo` installs")
    with open("disk.img", "wb") as disk:
        disk.truncate(DISK_BYTES)
    command = ["nbdkit", "-f", "-U", "disk.sock", "-P", "disk.pid", "--filter=delay", "file", "disk.img"]
    command += [f"rdelay={DELAY_MS}ms", f"wdelay={DELAY_MS}ms"]
    print(f"$ {shlex.join(command)} &")
    # In a session of its own, so that Ctrl-C does not take the disk away before the clean-up.
    with subprocess.Popen(command, start_new_session=True) as server:
        try:
            while not os.path.exists("disk.pid"):
                if server.poll() is not None:
                    raise DemoError("nbdkit did not start")
                time.sleep(0.02)
            yield f"nbd+unix:///?socket={scratch}/disk.sock"
        finally:
            server.kill()


def unmount_if_mounted(path: str, *command: str) -> None:
    if os.path.ismount(path):
        subprocess.run([*command, path], stdout=subprocess.DEVNULL)


def heading(text: str) -> None:
    print(f"\n== {text}")


def echo(value: str, file: str) -> None:
    print(f"$ echo {value} > fc/control/data/{file}")
    Path("fc/control/data", file).write_text(value + "\n")


def run(*command: str, show: bool = True) -> str:
    print(f"$ {shlex.join(command)}")
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if show:
        print(result.stdout, end="")
    if result.returncode:
        raise DemoError(f"`{shlex.join(command[:2])}` ended with status {result.returncode}")
    return result.stdout


if __name__ == "__main__":
    main()
