"""Not every build of Python offers all of Linux's system calls."""

import os
import select
import subprocess
import sys

import pytest

from fusecache.syscalls import pidfd_open
from tests.mounts import MIB, fusecache, is_running, read_at, run, write_at


@pytest.fixture
def lean_python(tmp_path, monkeypatch):
    """Every Python that the test starts lacks what conda-forge's lacks."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nfor name in ('memfd_create', 'pidfd_open', 'MFD_CLOEXEC'): vars(os).pop(name, None)"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    run(sys.executable, "-c", "import os; assert not hasattr(os, 'memfd_create')")


@pytest.mark.long
def test_mount_takeover_and_unmount_need_neither_memfd_create_nor_pidfd_open(scratch, lean_python):
    cache, backing = scratch.path / "cache.bin", scratch.backing()
    fusecache("format", cache, "--size", 32 * MIB)
    mount = scratch.mount("--cache", cache, "--backing", f"data={backing}", "--mode", "writeback")
    write_at(mount.image(), 0, b"kept" * 1024, sync=False)
    mount.kill_server()
    assert read_at(mount.image(), 0, 4096) == b"kept" * 1024
    supervisor = mount.supervisor_pid
    mount.umount()
    assert not is_running(supervisor)
    assert read_at(backing, 0, 4096) == b"kept" * 1024


def test_a_pidfd_turns_readable_when_its_process_ends():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        fd = pidfd_open(process.pid)
        assert select.select([fd], [], [], 0)[0] == []
    assert select.select([fd], [], [], 0)[0] == [fd]
    os.close(fd)
    with pytest.raises(ProcessLookupError):
        pidfd_open(process.pid)
