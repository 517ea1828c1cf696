"""Engines that keep every byte, and are still no good. The simulator must fail them."""

import errno
import sys

from fusecache.engine.identity import content
from fusecache.engine.image.image import Image
from tests.crash.simulator import Run
from tests.crash.torture import failure_of


def first_failure(profile, runs=40):
    return next(filter(None, (failure_of(Run(seed, profile).run) for seed in range(runs))), "none")


def test_an_engine_that_fails_every_request_after_a_fault_is_caught(monkeypatch):
    def sulking(serve):
        async def sulk(image, *arguments):
            if image.backing.device.errors:
                raise OSError(errno.EIO, "there has been a fault")
            return await serve(image, *arguments)

        return sulk

    for request in ("read", "write", "flush", "discard"):
        monkeypatch.setattr(Image, request, sulking(getattr(Image, request)))
    assert "no fault to blame" in first_failure("faults")


def test_an_engine_that_compares_a_single_sample_is_caught(monkeypatch):
    hash_blocks, resample = content.hash_blocks, content.resample.__code__

    def first_only(device, blocks):
        is_comparing = sys._getframe(1).f_code is resample
        return hash_blocks(device, blocks[:1] if is_comparing else blocks)

    monkeypatch.setattr(content, "hash_blocks", first_only)
    assert "another disk" in first_failure("faults")
