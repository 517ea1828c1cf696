"""The simulator can fail: without any one flush or ordering commit, it finds a loss."""

import gc

import pytest

from tests.crash.omissions import OMISSIONS

# A run that is broken off leaves its tasks unfinished, and they complain as they are collected.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")

MOST_RUNS = 300
FOUND_AT_ONCE = {
    "flush of a batch",
    "check of the last batch's data",
    "flush of a draft",
    "draft of an fsync",
    "backing flush of an fsync",
    "backing flush before blocks turn clean",
    "backing flush of a stop",
    "commit of an intent",
    "end of what was read ahead, before writeback",
    "end of what was read ahead, before a direct write",
    "notice of a change before a write",
    "second copy of dirty data",
    "claim before dirty data",
    "claim of the generation",
    "second save of a start",
    "spare samples before a strike",
    "choice of whose data is given up",
}
LONG = [pytest.mark.long, pytest.mark.timeout(1200)]


@pytest.fixture(autouse=True, scope="module")
def collected():
    yield
    gc.collect()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in FOUND_AT_ONCE else LONG) for name in OMISSIONS]
)
def test_the_simulator_finds_the_loss(name):
    assert OMISSIONS[name].hunt(range(MOST_RUNS))


@pytest.mark.parametrize("name", OMISSIONS)
def test_the_call_to_omit_is_made(name):
    assert any(map(OMISSIONS[name].is_reached, range(MOST_RUNS)))
