"""Each flush and each ordering commit of the engine, and a way to leave it out.

`python -m tests.crash.omissions` removes one at a time, and says how soon the simulator finds the loss.
To save time, some cuts are aimed at the steps after that place; with the call back in, they must do no harm.
"""

import copy
import logging
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import click
import trio

from fusecache.devices.core import CallbackIo, Op
from fusecache.devices.writebuffer import WRITE_BUFFER_BYTES, share_write_buffer
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.barrier import Barrier
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.entry import Entry
from fusecache.engine.backing.intents import Intents
from fusecache.engine.backing.modified import Modified
from fusecache.engine.backing.samples import Samples
from fusecache.engine.caches import assembly
from fusecache.engine.caches.caches import Caches
from fusecache.engine.caches.mirror import Mirror
from fusecache.engine.caches.trimmer import Trimmer
from fusecache.engine.identity import matching
from fusecache.engine.identity.history import read_history
from fusecache.engine.identity.members import refuse_old_member
from fusecache.engine.image import attachment, connect, examine
from fusecache.engine.image.image import Image
from fusecache.engine.io.direct import Direct
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.io.flushes import Flushes
from fusecache.engine.io.single import SingleCopies
from fusecache.engine.io.writes import Writes
from fusecache.engine.manage import register_backing, returns, stop
from fusecache.engine.manage.arrivals import Arrivals
from fusecache.engine.manage.start import _Start
from fusecache.engine.plan import Consent
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.cleaner import Cleaner
from fusecache.store import lifecycle, log
from fusecache.store.cache import Cache
from fusecache.store.drafts import Drafts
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


def no_generation(real, keeper):
    return real(keeper)[0], 0


def no_seal(real, entry, **changes):
    return real(entry, **{key: value for key, value in changes.items() if key != "seal"})


def only_the_new_identity(real, host, superblock, old, new, *rest):
    return real(host, superblock, old and new, new, *rest)


async def release_first(real, log):
    log.index.release(log.index.retired)
    log.index.retired = []
    await trio.sleep(0.5)
    await real(log)


async def unawaited(real, *arguments):
    trio.lowlevel.spawn_system_task(real, *arguments)


def keep_what_was_read_ahead(real, barrier, *arguments, **options):
    forgetful = copy.copy(barrier)
    forgetful._volume = SimpleNamespace(cancel_fills=barrier._volume.cancel_appends)
    return real(forgetful, *arguments, **options)


def only_the_first_device(real, cache, fail, then):
    return then() if cache.member.number else real(cache, fail, then)


def past_the_write_buffer(real, cache, fail, then):
    cache.device.inner.submit(CallbackIo(lambda error: then(), Op.FLUSH))


def in_the_servers_own_memory(real, memory, guards):
    real(bytearray(WRITE_BUFFER_BYTES), guards)


def no_flush(skipped):
    def write(real, device, *arguments):
        turns = iter((1, 2))

        async def flush():
            if next(turns) != skipped:
                await device.flush()

        return real(SimpleNamespace(write=device.write, flush=flush), *arguments)

    return write


class Reached(BaseException):
    """Ends a run at the place that was looked for."""


@dataclass(frozen=True)
class Omission:
    """When the function `caller` calls the function `callee`, it gets `instead`.

    Both are the functions themselves, so a rename cannot disarm an omission unseen. `scene` names a profile
    of the simulator or, where random work would rarely get there, a trial.
    """

    callee: Callable
    caller: Callable
    scene: str = "plain"
    instead: Callable = nothing
    shape: Shape = SEVERAL  # of a trial's pool
    also: Callable | None = None  # a second caller, which would make up for the first

    def _owner(self):
        """Where the caller looks the callee up: a method in its class, a function in the caller's module."""
        owner, _, _ = self.callee.__qualname__.rpartition(".")
        if owner:
            return getattr(sys.modules[self.callee.__module__], owner)
        here = sys.modules[self.caller.__module__]
        return here if hasattr(here, self.callee.__name__) else sys.modules[self.callee.__module__]

    def _run(self, seed, at_site):
        """Calls `at_site(run, *arguments)` in place of that one call."""
        run = None if self.scene in TRIALS else Run(seed, self.scene)

        def stand_in(*arguments, **options):
            frame = sys._getframe(1)
            frame = frame.f_back if frame.f_code.co_name == "<dictcomp>" else frame
            if frame.f_code in (self.caller.__code__, (self.also or self.caller).__code__):
                return at_site(run, *arguments, **options)
            return self.callee(*arguments, **options)

        with patch.object(self._owner(), self.callee.__name__, stand_in):
            return failure_of(run.run if run else lambda: Trial(seed, self.shape).run(TRIALS[self.scene]))

    def is_reached(self, seed):
        def stop(run, *arguments, **options):
            raise Reached

        return "Reached" in (self._run(seed, stop) or "")

    def attempt(self, seed, omit=True):
        """What went wrong in this seed's run, if anything did."""
        chance = random.Random(seed)

        def aim(run, *arguments, **options):
            if run and run.life.after is None and chance.random() < 0.25:
                run.life.ending, run.life.steps_left = POWER_CUT, chance.choice((1, 1, 2, 2, 3, 5, 8, 13))
            call = partial(self.instead, self.callee) if omit else self.callee
            return call(*arguments, **options)

        return self._run(seed, aim)

    def hunt(self, seeds):
        """(seed, failure) of the first run that fails only for the omission, or None."""
        for seed in seeds:
            if (failure := self.attempt(seed)) and not self.attempt(seed, omit=False):
                return seed, failure
        return None


# Left out, since no promise rests on them: the commit of a growth, which a start would repeat; the commit
# before a claim is withdrawn, which spares a needless refusal; and the checkpoint before a device leaves.
# The second save of a stop matters only in a pool too large for the checkpoint that comes before it.
OMISSIONS = {
    "flush of a batch": Omission(Log.flush, Log._write_batch),
    "flush of what recovery found": Omission(Log.flush, lifecycle.activate),
    "flush of the first superblock": Omission(log.write_superblock, Log._save, instead=no_flush(1)),
    "flush of the second superblock": Omission(
        log.write_superblock, Log._save, "remove a cache device", no_flush(2)
    ),
    "check of the last batch's data": Omission(
        Recovery._has_its_data, Recovery._replay_unmarked, instead=yes
    ),
    "flush of a draft": Omission(
        Cache.flush, Drafts._written, instead=lambda real, cache, fail, then: then()
    ),
    "end of buffered writes before a flush": Omission(
        Cache.flush, Drafts._written, instead=past_the_write_buffer
    ),
    "buffered writes in a takeover": Omission(
        share_write_buffer, Caches._share_write_buffer, instead=in_the_servers_own_memory
    ),
    "check of the last draft's data": Omission(Recovery._has_its_data, Recovery._replay_draft, instead=yes),
    "new epoch for a recovered draft": Omission(
        Log.next_epoch,
        Recovery._replay_draft,
        "old member after half a start",
        lambda real, log, records: (log.head, log.superblock.epochs[-1][1]),
    ),
    "draft of an fsync": Omission(
        Drafts.commit, Flushes.begin, instead=lambda real, drafts, position, done: done(True)
    ),
    "commit of an fsync": Omission(Log.commit, Flushes.flush),
    "commit of a direct write over what was dirty": Omission(
        Writes.may_replace_only_copy, Writes.resume, instead=lambda real, writes: False
    ),
    "backing flush of an fsync": Omission(Backing.flush, Backing.flush_for_fsync),
    "backing flush that a dead server owed": Omission(
        Backing.inherit, register_backing.forget_intents, instead=lambda real, backing: None
    ),
    "backing flush before blocks turn clean": Omission(Backing.flush, Cleaner.settle),
    "backing flush before dirty blocks are dropped": Omission(Backing.flush, Direct.send),
    "backing flush before intents are cleared": Omission(Backing.flush, Intents.clear),
    "backing flush before sampling": Omission(Backing.flush, Samples._take),
    "backing flush of a stop": Omission(Backing.flush, stop._flush, "stop while detached"),
    "backing flush of a start": Omission(Backing.flush, Samples.flush_and_renew),
    "backing flush of an unregistering": Omission(
        Backing.flush_for_fsync, register_backing.remove_backing, "unregister while detached"
    ),
    "notice of a change before a write": Omission(Modified.admit_changes, Writes.resume),
    "commit of an intent": Omission(Intents.mark, Direct._write, instead=no_version_later),
    "commit of a struck sample": Omission(Samples.strike, Barrier.before_write, instead=no_version),
    "commit before writeback": Omission(Barrier.before_write, Cleaner._write_held, instead=no_position),
    "end of what was read ahead, before writeback": Omission(
        Barrier.before_write, Cleaner._write_held, "writes into what was read ahead", keep_what_was_read_ahead
    ),
    "end of what was read ahead, before a direct write": Omission(
        Barrier.before_write, Direct.prepare, "writes into what was read ahead", keep_what_was_read_ahead
    ),
    "commit before a discard": Omission(Barrier.before_write, Direct.prepare, instead=no_position),
    "commit of an admission": Omission(Caches.save_if_possible, connect.bind, "recovery of a failed cache"),
    "commit of an image's setting": Omission(Caches.save_if_possible, Image.set),
    "commit of the pool's setting": Omission(Caches.save_if_possible, Pool.set),
    "commit of a detach": Omission(Caches.save_if_possible, attachment._let_go, "detach"),
    "commit of an attach": Omission(Caches.save_if_possible, attachment.attach, "attach"),
    "commit of an unregistering": Omission(
        Caches.save_if_possible, register_backing.remove_backing, "unregister"
    ),
    "checkpoint before the log moves": Omission(Log.checkpoint, Log.move, "live"),
    "commit before a trim": Omission(Log.settle, Caches.keep_committing, "trimming", release_first),
    "end of a trim before reuse": Omission(Trimmer._trim, Trimmer.run, "stop after slow trims", unawaited),
    "drop of what a bypass overwrites": Omission(Cached.drop, Direct._write, "bypass of a slow cache"),
    "emptying of a cache that returns": Omission(
        returns._empty, returns._start_anew, "return of a failed cache"
    ),
    "checkpoint on a device that returns": Omission(
        Log.checkpoint, returns._readmit, "a cache device returns, and the other is lost"
    ),
    "superblock of a device that returns": Omission(
        returns.write_superblock, returns._readmit, "a cache device returns, and the other is lost"
    ),
    "claim before dirty data": Omission(
        ClaimKeeper.admit_dirty, Writes._write_cached, "first dirty data, and a cache device lost", shape=ONE
    ),
    "claim before writing past a failed cache": Omission(
        ClaimKeeper.lower_trust, Barrier.before_write, "faults"
    ),
    "claim of a lost cache device, before an fsync": Omission(
        ClaimKeeper.note_losses, Flushes.flush, "a cache device fails in writeback, and the other is lost"
    ),
    "claim of a lost cache device, before a backing write": Omission(
        ClaimKeeper.note_losses,
        Barrier.before_write,
        "a cache device fails in writethrough, and the other is lost",
    ),
    "claim before leaving a failed cache": Omission(
        ClaimKeeper.lower_trust, Fallback.leave_failed_cache, "faults"
    ),
    "claim of the generation": Omission(
        ClaimKeeper._age, ClaimKeeper._write, "old copy after a start", no_generation
    ),
    "claim of a start's generation": Omission(
        ClaimKeeper.restore_trust, connect.bind, "old copy after writing through"
    ),
    "claim of a stop's generation": Omission(ClaimKeeper.renew, stop._leave_claim, "old copy after a stop"),
    "new generation after a drain": Omission(ClaimKeeper.advance, Image.drain, "old copy after a drain"),
    "claim against an old copy, before it is made new": Omission(
        connect.distrust_old_copy, _Start._activate, "old copy after a start"
    ),
    "claim on the former identity": Omission(
        read_history, examine._history, "start on a copy, after a failed cache", only_the_new_identity
    ),
    "owner of a claim on an address": Omission(
        read_history,
        examine._history,
        "start with traded addresses",
        lambda real, *arguments: real(*arguments[:-1]),
    ),
    "second save of a start": Omission(
        lifecycle._tell_generations, lifecycle.activate, "old copy after a start"
    ),
    "check of a member's generation": Omission(
        refuse_old_member, assembly._cache_for, "old copy after a start", lambda real, *arguments: None
    ),
    "record of a hand-back": Omission(Entry.amend, stop.stop, "operator", no_seal, also=stop._leave_evidence),
    "spare samples before a strike": Omission(
        Samples.keep_some_outside, Barrier.before_write, "discard of a whole image"
    ),
    "samples of a disk that is vouched for": Omission(
        Entry.amend,
        connect._drop_distrusted,
        "start on a copy",
        lambda real, entry, **changes: real(entry, **changes | {"samples": {}}),
    ),
    "comparison of identities": Omission(
        matching._differ, matching.compare, "operator", lambda *arguments: False
    ),
    "unflushed writes in a stop's verdict": Omission(
        Backing.unflushed, stop._outcomes, "stop with a failing flush", lambda real, backing: Ranges()
    ),
    "second copy of dirty data": Omission(
        Mirror.resume,
        Caches.run_store,
        "fsync of a mirror",
        lambda real, mirror: None,
        also=Mirror.follow_setting,
    ),
    "flush of the second copy": Omission(Cache.flush, Drafts._written, "mirror", only_the_first_device),
    "second copy of what recovery accepts": Omission(
        lifecycle._complete_twins, lifecycle.activate, "fsync of a mirror"
    ),
    "single copies sent home by an fsync": Omission(
        SingleCopies.send_home, Flushes.flush, "replacement in a mirror"
    ),
    "claim of an unattended start": Omission(
        _Start._require_claims, _Start.run, "mirror", lambda real, *arguments: None
    ),
    "choice of whose data is given up": Omission(
        Consent.choose,
        Arrivals._judge,
        "consent for one image",
        lambda real, consent, in_trouble: {*consent.names, *in_trouble} if consent else set(),
    ),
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
