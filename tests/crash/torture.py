"""`python -m tests.crash.torture`: the crash simulator at length. `--replay SEED` tells one run's story."""

import gc
import logging
import os
import signal
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import click
import trio

from tests.crash.simulator import CUTS, MIRRORED, PROFILES, Run, profile_of

MOST_CPU_SECONDS = 60  # for one run, which takes a fraction of a second unless it spins


def _spinning(signal_number, frame):
    raise KeyboardInterrupt(f"a task has been spinning for {MOST_CPU_SECONDS} s")


@contextmanager
def cpu_limit():
    signal.signal(signal.SIGVTALRM, _spinning)
    signal.setitimer(signal.ITIMER_VIRTUAL, MOST_CPU_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def first_cause(error):
    while isinstance(error, BaseExceptionGroup | trio.TrioInternalError):
        error = error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__
    return error


def failure_of(function):
    """What goes wrong when it is called, in one line, or None."""
    try:
        with cpu_limit():
            function()
    except BaseException as error:
        cause = first_cause(error)
        if isinstance(cause, KeyboardInterrupt) and not cause.args:
            raise
        place = traceback.extract_tb(cause.__traceback__)[-1]
        return f"{type(cause).__name__} at {os.path.basename(place.filename)}:{place.lineno}: {cause}"
    return None


def attempt(run):
    return run.tally, failure_of(run.run)


def _stamp(record):
    record.virtual_seconds = trio.current_time() if trio.lowlevel.in_trio_run() else 0
    return True


def replay(seed, profile):
    logging.basicConfig(level=logging.DEBUG, format="%(virtual_seconds)9.3f %(message)s", stream=sys.stdout)
    logging.getLogger().handlers[0].addFilter(_stamp)
    try:
        Run(seed, profile).run()
    except BaseExceptionGroup as group:
        raise first_cause(group) from None


@click.command()
@click.option("--cuts", default=100_000, show_default=True)
@click.option("--first-seed", default=0, show_default=True)
@click.option("--jobs", default=len(os.sched_getaffinity(0)), help="Processes; by default one for each core.")
@click.option("--profile", type=click.Choice(list(PROFILES)), help="By default the seed chooses.")
@click.option("--mirrored", is_flag=True, help="Only the profiles with a mirrored pool.")
@click.option("--replay", "seed", type=int, help="Print every event of this seed's run.")
def main(cuts, first_seed, jobs, profile, mirrored, seed):
    """Cuts the power of a simulated pool again and again, and checks its promises after each recovery."""
    if seed is not None:
        return replay(seed, profile)
    logging.disable()
    gc.freeze()
    gc.set_threshold(20_000)
    seeds, total, failures, began = (
        range(first_seed, first_seed - -cuts // CUTS),
        Counter(),
        0,
        time.monotonic(),
    )
    with ProcessPoolExecutor(jobs) as workers:
        profiles = [
            profile or (profile_of(seed, MIRRORED) if mirrored else profile_of(seed)) for seed in seeds
        ]
        outcomes = workers.map(attempt, map(Run, seeds, profiles), chunksize=4)
        for seed, name, (tally, failure) in zip(seeds, profiles, outcomes, strict=True):
            total += tally
            if failure:
                failures += 1
                click.echo(f"--replay {seed} --profile {name}: {failure}")
            elif (seed - first_seed) % 400 == 399:
                click.echo(f"{total['cuts']:,} cuts")
    click.echo(", ".join(f"{name}: {count:,}" for name, count in total.items()))
    click.echo(f"{failures} of {len(seeds):,} runs failed, in {time.monotonic() - began:.0f} s")
    return sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
