import errno
import json
import os
import random
import subprocess

import pytest

from fusecache_cli.main import run

SIZE = 100 * 4096 + 77


@pytest.fixture
def image(tmp_path):
    path = tmp_path / "image"
    path.write_bytes(random.Random(1).randbytes(SIZE))
    return path


@pytest.fixture
def verify(capsys):
    def verify(*args):
        status = run(["verify", "--json", "--seconds", "1h", *map(str, args)])
        output = capsys.readouterr()
        return status, json.loads(output.out) if output.out else output.err

    return verify


def ranges(result):
    return [(fault["offset"], fault["length"]) for fault in result["faults"]]


def test_a_sound_image_is_read_twice_and_left_unchanged(image, verify):
    before = image.read_bytes()
    status, result = verify(image)
    assert (status, result["faults"]) == (0, [])
    assert [each["requests"] for each in result["passes"]] == [101, 101]
    assert all(each["iops"] == each["requests"] / each["seconds"] for each in result["passes"])
    assert image.read_bytes() == before


def test_each_block_that_differs_from_the_second_device_is_named(image, verify, tmp_path):
    content = bytearray(image.read_bytes())
    content[5 * 4096 + 9] ^= 1
    content[-1] ^= 1
    (tmp_path / "other").write_bytes(content)
    status, result = verify(image, "--against", tmp_path / "other")
    assert (status, ranges(result)) == (1, [(5 * 4096, 4096), (100 * 4096, 77)])


def test_a_block_that_changes_or_fails_between_two_reads_is_named(image, verify, monkeypatch):
    real, seen = os.preadv, set()

    def unreliable(descriptor, buffers, offset):
        if offset == 8192:
            raise OSError(errno.EIO, "Input/output error")
        done = real(descriptor, buffers, offset)
        if offset == 4096 and offset in seen:
            buffers[0][0] ^= 1
        seen.add(offset)
        return done

    monkeypatch.setattr(os, "preadv", unreliable)
    status, result = verify(image)
    assert (status, ranges(result)) == (1, [(4096, 4096), (8192, 4096)])
    assert "Input/output error" in result["faults"][1]["reason"]


def test_writes_stay_within_their_range(image, verify):
    before = image.read_bytes()
    assert verify(image, "--write", "--range", "10k:21k")[0] == 0
    after = image.read_bytes()
    assert (after[: 10 << 10], after[31 << 10 :]) == (before[: 10 << 10], before[31 << 10 :])
    assert all(after[at : at + 512] != before[at : at + 512] for at in range(10 << 10, 31 << 10, 512))


def test_a_write_that_is_dropped_is_found(image, verify, monkeypatch):
    real = os.pwritev
    monkeypatch.setattr(os, "pwritev", lambda fd, data, at: 4096 if at == 12288 else real(fd, data, at))
    status, result = verify(image, "--write")
    assert (status, ranges(result)) == (1, [(12288, 4096)])


def test_writing_over_a_filesystem_needs_force(tmp_path, verify):
    path = tmp_path / "ext4"
    subprocess.run(["mkfs.ext4", "-q", path, "4M"], check=True, capture_output=True)
    before = path.read_bytes()
    status, message = verify(path, "--write")
    assert status == 1 and "ext4" in message and "--force" in message
    assert path.read_bytes() == before
    assert verify(path, "--write", "--force", "--range", "0:64k")[0] == 0


@pytest.mark.parametrize(
    ("args", "status", "words"),
    [
        (["missing"], 1, "No such file"),
        (["."], 1, "not a file or a block device"),
        (["empty"], 1, "is empty"),
        (["image", "empty"], 1, "give --range"),
        (["image", "--range", "0:1G"], 1, "409,677 bytes"),
        (["image", "--range", "1G:"], 1, "409,677 bytes"),
        (["image", "--block-size", "1000"], 2, "multiple of 512"),
        (["image", "image", "--write"], 2, "--write or a second device"),
    ],
)
def test_bad_input_is_explained(args, status, words, image, verify, monkeypatch):
    monkeypatch.chdir(image.parent)
    (image.parent / "empty").touch()
    found, message = verify(*args)
    assert found == status and words in message
