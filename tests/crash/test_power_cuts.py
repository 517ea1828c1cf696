"""The crash simulator's share of every test run: 1,000 cuts. `make torture` goes on from here."""

import logging

import pytest

from tests.crash.simulator import CUTS, Run, profile_of


@pytest.mark.parametrize("seed", range(1000 // CUTS), ids=lambda seed: f"{seed}-{profile_of(seed)}")
def test_the_promises_hold_after_every_cut(seed):
    print(f"python -m tests.crash.torture --replay {seed}")
    assert Run(seed).run()["cuts"] == CUTS


@pytest.mark.parametrize("profile", ["rot", "all"])
def test_a_seed_replays_event_for_event(profile, caplog):
    caplog.set_level(logging.DEBUG, "crash")
    stories = []
    for _ in range(2):
        caplog.clear()
        Run(5, profile, cuts=12).run()
        stories.append(caplog.messages)
    assert len(stories[0]) > 100
    assert stories[0] == stories[1]
