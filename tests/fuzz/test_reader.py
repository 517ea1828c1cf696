"""Seeded damage of every kind ends in a repair or a clear refusal, within a cap on time and memory."""

import logging
import random
import tracemalloc
from collections import Counter

import pytest

from tests.crash.torture import cpu_limit
from tests.fuzz.damage import BLOW
from tests.fuzz.target import examine

MOST_MEMORY_BYTES = 256 << 20
ROT, FORGERY = (0, 1), (2, 3, 15)


@pytest.fixture(autouse=True)
def no_log():
    """Forged paths are not Unicode, which pytest's workers cannot report."""
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


def outcomes(choices, count, blows, seed):
    found, chance = Counter(), random.Random(seed)
    for _ in range(count):
        data = bytes([chance.choice(choices)]) + chance.randbytes(BLOW.size * chance.choice(blows))
        print(data.hex())
        with cpu_limit():
            found[examine(data)] += 1
    return found


@pytest.mark.parametrize("choice", [*ROT, *FORGERY])
def test_an_undamaged_pool_starts(choice):
    assert examine(bytes([choice])) == "started"


@pytest.mark.parametrize("choice", ROT)
@pytest.mark.parametrize("kind", range(6))
def test_rot_in_one_copy_is_repaired(choice, kind):
    chance = random.Random(kind)
    for copy in range(6):
        assert examine(bytes([choice, kind, 4 * copy]) + chance.randbytes(BLOW.size - 2)) == "started"


def test_rot_anywhere_never_gives_wrong_bytes():
    assert outcomes(ROT, 100, (1, 2, 4), seed=0).keys() == {"started", "refused"}


@pytest.mark.parametrize("seed", range(3))
def test_damage_with_valid_checksums_is_refused_or_harmless(seed):
    assert outcomes(FORGERY, 100, (1, 1, 2), seed).keys() == {"started", "refused"}


def test_no_forged_size_makes_the_reader_take_much_memory():
    tracemalloc.start()
    try:
        outcomes(FORGERY, 40, (1,), seed=9)
        assert tracemalloc.get_traced_memory()[1] < MOST_MEMORY_BYTES
    finally:
        tracemalloc.stop()
