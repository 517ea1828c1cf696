"""The kernel's page cache of an image never outlives a direct write."""

import os
import subprocess

import pytest

from tests.mounts import MIB, wait_until
from tests.nbdkit import Nbdkit, need

BLOCK = 4096


@pytest.mark.parametrize(
    ("engine", "flags", "takeover"),
    [
        ("libaio", [], False),
        pytest.param("io_uring", [], False, marks=pytest.mark.long),
        pytest.param("psync", [], False, marks=pytest.mark.long),
        pytest.param("libaio", [], True, marks=pytest.mark.long),
        pytest.param("libaio", ["--no-fast-path"], False, marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_a_page_read_during_a_direct_write_is_read_again_after_it(scratch, engine, flags, takeover):
    need("fio")
    gate = scratch.path / "gate"
    backing = scratch.backing("far", 8 * MIB, b"o" * BLOCK)
    with Nbdkit(
        "eval",
        "thread_model=echo parallel",
        f"get_size=echo {8 * MIB}",
        f"pread=dd if={backing} skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none",
        f"pwrite=touch {gate}.reached; until [ -e {gate} ]; do sleep 0.02; done; "
        f"dd of={backing} seek=$4 oflag=seek_bytes conv=notrunc status=none",
        "flush=true",
    ) as remote:
        mount = scratch.mount(
            "--cache", scratch.cache(), "--backing", f"data={remote.uri}", "--mode", "writethrough", *flags
        )
        with open(mount.image(), "rb", buffering=0) as reader:
            job = [f"--ioengine={engine}", "--direct=1", "--rw=write", "--size=4k", "--buffer_pattern=0x6e"]
            writer = subprocess.Popen(["fio", "--name=write", f"--filename={mount.image()}", *job])
            wait_until(gate.with_suffix(".reached").exists, "the write to reach the server")
            assert os.pread(reader.fileno(), 4, 0) == b"oooo"
            gate.touch()
            assert writer.wait(60) == 0
            if takeover:
                mount.kill_server()
            assert os.pread(reader.fileno(), 4, 0) == b"nnnn"
            assert os.fstat(reader.fileno()) == mount.image().stat()  # by the fast path, and by a lookup
        mount.umount()
