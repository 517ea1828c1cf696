"""Each flush and each ordering commit of the engine, and a way to leave it out.

`python -m tests.crash.omissions` removes one at a time, and says how soon the simulator finds the loss.
"""

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass
from unittest.mock import patch

import click

from fusecache.engine.backing import Backing
from fusecache.engine.evidence import Evidence
from fusecache.engine.image import Image
from fusecache.engine.intents import Intents
from fusecache.engine.pool import Pool
from fusecache.engine.stake import Stake
from fusecache.store import log, superblock
from fusecache.store.log import Log
from fusecache.store.recovery import Recovery
from tests.crash.simulator import LIVES
from tests.crash.torture import attempt


async def _nothing(result=None):
    return result


def without(owner, method, caller, result=_nothing):
    """A patch under which `method` does nothing when the function named `caller` calls it."""
    real = getattr(owner, method)

    def maybe(*arguments, **options):
        return result() if sys._getframe(1).f_code.co_name == caller else real(*arguments, **options)

    return lambda: patch.object(owner, method, maybe)


def unawaited(owner, method):
    """A patch under which `method` still changes the catalogue, but asks for no commit."""
    real = getattr(owner, method)

    async def mark(*arguments):
        await real(*arguments)
        return 0

    return lambda: patch.object(owner, method, mark if method == "mark" else lambda *each: real(*each) * 0)


def unordered(caller):
    """A patch under which a backing write does not wait for the index to be committed."""
    real = Image.before_backing_write

    def maybe(*arguments, **options):
        if sys._getframe(1).f_code.co_name == caller:
            options["position"] = 0
        return real(*arguments, **options)

    return lambda: patch.object(Image, "before_backing_write", maybe)


class _Forgetful:
    def __init__(self, device, skipped):
        self.write, self._device, self._skipped, self._flushes = device.write, device, skipped, 0

    async def flush(self):
        self._flushes += 1
        if self._flushes != self._skipped:
            await self._device.flush()


def superblock_flush(skipped):
    def write(device, *arguments):
        return superblock.write_superblock(_Forgetful(device, skipped), *arguments)

    return lambda: patch.object(log, "write_superblock", write)


@dataclass(frozen=True)
class Omission:
    patch: Callable
    profile: str = "plain"
    first_seed: int = 0  # where the search starts; only a shortcut


OMISSIONS = {
    "flush of a batch": Omission(without(Log, "flush", "_write_batch")),
    "flush of what recovery found": Omission(without(Log, "flush", "activate")),
    "flush of the first superblock": Omission(superblock_flush(1)),
    "flush of the second superblock": Omission(superblock_flush(2)),
    "check of the last batch's data": Omission(
        without(Recovery, "_has_its_data", "_replay_unmarked", lambda: _nothing(True))
    ),
    "commit of an fsync": Omission(without(Log, "commit", "_flush")),
    "backing flush of an fsync": Omission(without(Backing, "flush", "flush_for_fsync")),
    "backing flush before blocks turn clean": Omission(without(Backing, "flush", "settle")),
    "backing flush before dirty blocks are dropped": Omission(without(Backing, "flush", "_send")),
    "backing flush before intents are cleared": Omission(without(Backing, "flush", "clear")),
    "backing flush before sampling": Omission(without(Backing, "flush", "renew")),
    "backing flush of a stop": Omission(without(Backing, "flush", "stop")),
    "backing flush of a start": Omission(without(Backing, "flush", "flush_and_sample")),
    "backing flush of an unregistering": Omission(
        without(Backing, "flush_for_fsync", "remove_backing"), "live"
    ),
    "commit of an intent": Omission(unawaited(Intents, "mark")),
    "commit of a struck sample": Omission(unawaited(Evidence, "strike")),
    "commit before writeback": Omission(unordered("_write_held")),
    "commit before a discard": Omission(unordered("_prepare")),
    "commit before a claim is withdrawn": Omission(without(Pool, "save", "withdraw")),
    "commit of an admission": Omission(without(Pool, "save_if_possible", "admit"), "faults"),
    "commit of a setting": Omission(without(Pool, "save_if_possible", "set")),
    "commit of a detach": Omission(without(Pool, "save_if_possible", "_let_go"), "live"),
    "commit of an attach": Omission(without(Pool, "save_if_possible", "attach"), "live"),
    "commit of a growth": Omission(without(Pool, "save_if_possible", "_extend"), "live"),
    "commit of an unregistering": Omission(without(Pool, "save_if_possible", "remove_backing"), "live"),
    "checkpoint before the log moves": Omission(without(Log, "checkpoint", "move"), "live"),
    "checkpoint before a cache device leaves": Omission(without(Log, "checkpoint", "leave"), "live"),
    "claim before dirty data": Omission(without(Stake, "admit_dirty", "_write_cached")),
    "claim before writing past a failed cache": Omission(
        without(Stake, "lower_trust", "before_backing_write"), "faults"
    ),
    "claim before leaving a failed cache": Omission(
        without(Stake, "lower_trust", "leave_failed_cache"), "faults"
    ),
}


def hunt(omission, runs):
    """(seed, failure) of the first run that fails only for the omission, or None."""
    for seed in range(omission.first_seed, omission.first_seed + runs):
        with omission.patch():
            _, failure = attempt(seed, omission.profile)
        if failure and not attempt(seed, omission.profile)[1]:
            return seed, failure
    return None


@click.command()
@click.option("--cuts", default=10_000, show_default=True, help="For each omission, at most.")
@click.argument("words", nargs=-1)
def main(cuts, words):
    """Tries the omissions whose names contain one of WORDS, or all."""
    logging.disable()
    for name, omission in OMISSIONS.items():
        if not words or any(word in name for word in words):
            found = hunt(omission, cuts // LIVES)
            click.echo(f"{name}: seed {found[0]}: {found[1]}" if found else f"{name}: NOT FOUND")


if __name__ == "__main__":
    main()
