"""Each flush and each ordering commit of the engine, and a way to leave it out.

`python -m tests.crash.omissions` removes one at a time, and says how soon the simulator finds the loss.
To save time, some cuts are aimed at the steps after that place; with the call back in, they must do no harm.
"""

import logging
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import patch

import click

from fusecache.engine.backing import Backing
from fusecache.engine.evidence import Evidence
from fusecache.engine.image import Image
from fusecache.engine.intents import Intents
from fusecache.engine.pool import Pool
from fusecache.engine.stake import Stake
from fusecache.store import log
from fusecache.store.log import Log
from fusecache.store.recovery import Recovery
from tests.crash.simulator import Run
from tests.crash.torture import failure_of
from tests.crash.trials import ONE, SEVERAL, TRIALS, Trial
from tests.crash.world import POWER_CUT, Shape


async def nothing(real, *arguments, **options):
    pass


async def yes(real, *arguments):
    return True


def no_version(real, *arguments):
    """The catalogue is changed, but nobody waits for its commit."""
    return real(*arguments) * 0


async def no_version_later(real, *arguments):
    return await real(*arguments) * 0


def no_position(real, *arguments, **options):
    return real(*arguments, **options | {"position": 0})


def no_flush(skipped):
    def write(real, device, *arguments):
        turns = iter((1, 2))

        async def flush():
            if next(turns) != skipped:
                await device.flush()

        return real(SimpleNamespace(write=device.write, flush=flush), *arguments)

    return write


@dataclass(frozen=True)
class Omission:
    """When the function named `caller` calls `owner.name`, it gets `instead`.

    `scene` names a profile of the simulator or, where random work would rarely get there, a trial.
    """

    owner: object
    name: str
    caller: str
    scene: str = "plain"
    instead: Callable = nothing
    shape: Shape = SEVERAL  # of a trial's pool

    def attempt(self, seed, omit=True):
        """What went wrong in this seed's run, if anything did."""
        chance, real = random.Random(seed), getattr(self.owner, self.name)
        run = None if self.scene in TRIALS else Run(seed, self.scene)

        def stand_in(*arguments, **options):
            if sys._getframe(1).f_code.co_name != self.caller:
                return real(*arguments, **options)
            if run and run.life.after is None and chance.random() < 0.25:
                run.life.ending, run.life.steps_left = POWER_CUT, chance.choice((1, 1, 2, 2, 3, 5, 8, 13))
            return self.instead(real, *arguments, **options) if omit else real(*arguments, **options)

        with patch.object(self.owner, self.name, stand_in):
            return failure_of(run.run if run else lambda: Trial(seed, self.shape).run(TRIALS[self.scene]))

    def hunt(self, seeds):
        """(seed, failure) of the first run that fails only for the omission, or None."""
        for seed in seeds:
            if (failure := self.attempt(seed)) and not self.attempt(seed, omit=False):
                return seed, failure
        return None


# Left out, since no promise rests on them: the commit of a growth, which a start would repeat; the commit
# before a claim is withdrawn, which spares a needless refusal; and the checkpoint before a device leaves.
OMISSIONS = {
    "flush of a batch": Omission(Log, "flush", "_write_batch"),
    "flush of what recovery found": Omission(Log, "flush", "activate"),
    "flush of the first superblock": Omission(log, "write_superblock", "_save", instead=no_flush(1)),
    "flush of the second superblock": Omission(
        log, "write_superblock", "_save", "remove a cache device", no_flush(2)
    ),
    "check of the last batch's data": Omission(Recovery, "_has_its_data", "_replay_unmarked", instead=yes),
    "commit of an fsync": Omission(Log, "commit", "_flush"),
    "backing flush of an fsync": Omission(Backing, "flush", "flush_for_fsync"),
    "backing flush that a dead server owed": Omission(
        Backing, "inherit", "forget_intents", instead=lambda real, backing: None
    ),
    "backing flush before blocks turn clean": Omission(Backing, "flush", "settle"),
    "backing flush before dirty blocks are dropped": Omission(Backing, "flush", "_send"),
    "backing flush before intents are cleared": Omission(Backing, "flush", "clear"),
    "backing flush before sampling": Omission(Backing, "flush", "_renew"),
    "backing flush of a stop": Omission(Backing, "flush", "stop", "stop while detached"),
    "backing flush of a start": Omission(Backing, "flush", "flush_and_sample"),
    "backing flush of an unregistering": Omission(
        Backing, "flush_for_fsync", "remove_backing", "unregister while detached"
    ),
    "commit of an intent": Omission(Intents, "mark", "_write", instead=no_version_later),
    "commit of a struck sample": Omission(Evidence, "strike", "before_backing_write", instead=no_version),
    "commit before writeback": Omission(Image, "before_backing_write", "_write_held", instead=no_position),
    "commit before a discard": Omission(Image, "before_backing_write", "_prepare", instead=no_position),
    "commit of an admission": Omission(Pool, "save_if_possible", "admit", "recovery of a failed cache"),
    "commit of a setting": Omission(Pool, "save_if_possible", "set"),
    "commit of a detach": Omission(Pool, "save_if_possible", "_let_go", "detach"),
    "commit of an attach": Omission(Pool, "save_if_possible", "attach", "attach"),
    "commit of an unregistering": Omission(Pool, "save_if_possible", "remove_backing", "unregister"),
    "checkpoint before the log moves": Omission(Log, "checkpoint", "move", "live"),
    "claim before dirty data": Omission(
        Stake, "admit_dirty", "_write_cached", "first dirty data, and a cache device lost", shape=ONE
    ),
    "claim before writing past a failed cache": Omission(
        Stake, "lower_trust", "before_backing_write", "faults"
    ),
    "claim of a lost cache device, before an fsync": Omission(
        Stake, "note_losses", "_flush", "a cache device fails in writeback, and the other is lost"
    ),
    "claim of a lost cache device, before a backing write": Omission(
        Stake,
        "note_losses",
        "before_backing_write",
        "a cache device fails in writethrough, and the other is lost",
    ),
    "claim before leaving a failed cache": Omission(Stake, "lower_trust", "leave_failed_cache", "faults"),
}


@click.command()
@click.option("--runs", default=100, show_default=True, help="For each omission, at most.")
@click.argument("words", nargs=-1)
def main(runs, words):
    """Tries the omissions whose names contain one of WORDS, or all."""
    logging.disable()
    for name, omission in OMISSIONS.items():
        if not words or any(word in name for word in words):
            found = omission.hunt(range(runs))
            click.echo(f"{name}: seed {found[0]}: {found[1]}" if found else f"{name}: NOT FOUND")


if __name__ == "__main__":
    main()
