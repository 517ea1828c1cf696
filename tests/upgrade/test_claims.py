"""A claim survives a torn write, and passes between this release and the first."""

import json

import pytest

from fusecache.engine.host.claims import SLOT_BYTES, UNKNOWN_POOL, Claim, ClaimFiles

OLD, NEW = (
    Claim(7, ("/ssd/a",), dirty=True, generation=3),
    Claim(7, ("/ssd/a",), trust="nothing", generation=4),
)


def written(folder, *claims):
    for claim in claims:
        ClaimFiles(folder).write("disk", claim)
    [path] = folder.iterdir()
    return path


def test_a_claim_is_plain_json_and_is_changed_in_place(tmp_path):
    before = written(tmp_path, OLD).stat()
    path = written(tmp_path, NEW)
    assert (path.stat().st_ino, path.stat().st_size) == (before.st_ino, before.st_size)
    assert json.loads(path.read_text()).items() >= {"pool": 7, "dirty": False, "trust": "nothing"}.items()


def test_a_claim_of_the_first_release_is_read(tmp_path):
    text = '{"pool":7,"caches":["/ssd/a"],"losses":1,"dirty":true,"trust":"dirty","samples":{"8":5}}\n'
    written(tmp_path, OLD).write_text(text)
    assert ClaimFiles(tmp_path).read("disk") == Claim(7, ("/ssd/a",), 1, True, "dirty", {8: 5})


@pytest.mark.parametrize("damaged", [[0], [1], [0, 1]])
@pytest.mark.parametrize("at", [0, 30, 70, SLOT_BYTES - 1])
def test_one_sound_slot_is_enough(tmp_path, damaged, at):
    raw = bytearray((path := written(tmp_path, OLD)).read_bytes())
    for slot in damaged:
        raw[slot * SLOT_BYTES + at] ^= 1
    path.write_bytes(raw)
    claim = ClaimFiles(tmp_path).read("disk")
    assert claim == OLD if len(damaged) == 1 else (claim.pool, claim.dirty) == (UNKNOWN_POOL, True)


def test_long_paths_do_not_overflow_a_slot(tmp_path):
    written(tmp_path, Claim(7, ("/" + "x" * 700,) * 16, dirty=True))
    assert ClaimFiles(tmp_path).read("disk").dirty
