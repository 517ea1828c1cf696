"""What a write does, for the control files that are not tunables."""

import errno
import signal
from itertools import islice
from uuid import UUID

import trio

from fusecache.control.context import Context
from fusecache.control.figures import cache_wear
from fusecache.control.jobs import Job, Work
from fusecache.control.writes import Write, default_name
from fusecache.devices.uri import is_uri
from fusecache.engine.image import attachment, warming
from fusecache.engine.image.image import Image
from fusecache.engine.manage.drains import Drained, drain_images
from fusecache.engine.manage.register_backing import add_backing, remove_backing
from fusecache.engine.manage.register_cache import (
    add_cache,
    cache_to_remove,
    give_up_what_is_stranded,
    remove_cache,
)
from fusecache.engine.manage.scrub import Scrub
from fusecache.engine.plan import Consent
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store.cache import Cache
from fusecache.store.superblock import NotACacheError
from fusecache.text import counted, quoted, shell_word
from fusecache.units import format_range, format_size

# A job that fails as soon as this fails its write, so that `echo` hears of what is refused outright.
_GRACE_SECONDS = 0.05
_GROW_SECONDS = 5  # it is over at once unless the device hangs, and scripts go on to use the new size
_MOST_LISTED_RANGES = 1000
_MOST_LISTED_FAILURES = 3
# These leave nothing half done when they are cut short.
_CANCELLABLE = ("drain", "warm", "pin", "scrub")


async def _start(
    context: Context,
    write: Write,
    kind: str,
    device: str,
    work: Work,
    patience_seconds: float = _GRACE_SECONDS,
) -> None:
    job = context.jobs.start(Job(kind, device, write.tag), work)
    with trio.move_on_after(patience_seconds):
        await job.ended.wait()
    if job.error and not job.notes:
        raise job.error


def _list_given_up(job: Job, name: str, ranges: Ranges, verb: str = "gave up") -> None:
    if ranges:
        amount = f"{format_size(ranges.total_bytes)} of dirty data, in {counted(len(ranges), 'range')}"
        job.notes.append(f"{name}: {verb} {amount} (START:LENGTH):")
        job.notes += [f"  {format_range(*each)}" for each in islice(ranges, _MOST_LISTED_RANGES)]
        if len(ranges) > _MOST_LISTED_RANGES:
            job.notes.append(f"  and {len(ranges) - _MOST_LISTED_RANGES} more")


# Backing devices


async def register_dev(context: Context, _: object, write: Write) -> None:
    name, location, mode = write.registration()
    name = default_name(location) if name is None else name
    await add_backing(context.pool, name, location, {"cache_mode": mode} if mode else {})


async def drain(context: Context, image: Image, write: Write) -> None:
    consent = Consent([image.name] if write.discards_dirty_data else [])
    await _start(context, write, "drain", image.name, lambda job: _drain(job, [image], consent))


async def _drain(job: Job, images: list[Image], consent: Consent) -> None:
    job.report(0, sum(image.dirty_bytes for image in images))
    drained = await drain_images(images, consent, job.report)
    for name, ranges in drained.given_up.items():
        _list_given_up(job, name, ranges)
    failures = list(drained.failures.values())
    if (more := len(failures) - _MOST_LISTED_FAILURES) > 0:
        failures[-more:] = [f"and {counted(more, 'more device')}; see `fusecache status`"]
    if failures:
        raise FusecacheError(drained.failures.get("") or "\n".join(failures), errno.EIO)


async def detach(context: Context, image: Image, write: Write) -> None:
    async def work(job: Job) -> None:
        given_up = await attachment.detach(
            image, discard_dirty=write.discards_dirty_data, progress=job.report
        )
        _list_given_up(job, image.name, given_up)

    await _start(context, write, "detach", image.name, work)


async def attach(context: Context, image: Image, write: Write) -> None:
    uuid = context.pool.uuid
    if uuid and write.text != "1":
        try:
            named = str(UUID(write.text))
        except ValueError:
            raise FusecacheError(
                f"{quoted(write.text)} is not valid; give 1, or the pool's UUID {uuid}"
            ) from None
        if named != uuid:
            raise FusecacheError(f"{quoted(write.text)} is not this pool, which is {uuid}", errno.ENOENT)
    if context.jobs.is_running("detach", image.name) or context.jobs.is_running("unregister", image.name):
        raise FusecacheError(
            f"{image.name} is being detached; wait until its state is `no cache`", errno.EBUSY
        )
    if image.store:
        raise FusecacheError(f"{image.name} is attached already")
    await attachment.attach(image)


async def unregister(context: Context, image: Image, write: Write) -> None:
    """While the job runs the image cannot be opened, so a look at its users from within is final."""

    async def work(job: Job) -> None:
        await _refuse_if_open(context, image)
        discard = write.discards_dirty_data
        given_up = await remove_backing(context.pool, image, discard_dirty=discard, progress=job.report)
        _list_given_up(job, image.name, given_up)

    await _refuse_if_open(context, image)
    if context.jobs.is_running("unregister", image.name):
        raise FusecacheError(
            f"{image.name} is being unregistered already; see `fusecache status`", errno.EBUSY
        )
    await _start(context, write, "unregister", image.name, work)


async def _refuse_if_open(context: Context, image: Image) -> None:
    if users := await context.mount.users(image.name):
        loop = next((user.split()[0] for user in users if user.startswith("/dev/loop")), None)
        way_out = (
            f"unmount what is on it and run `losetup --detach {shell_word(loop)}`" if loop else "close it"
        )
        raise FusecacheError(f"{image.name} is in use by {', '.join(users)}; {way_out} first", errno.EBUSY)


async def grow(context: Context, image: Image, write: Write) -> None:
    async def work(job: Job) -> None:
        await attachment.grow(image)
        await context.mount.growth_announced()

    await _start(context, write, "grow", image.name, work, patience_seconds=_GROW_SECONDS)


async def warm(context: Context, image: Image, write: Write, *, pin: bool = False) -> None:
    spans = write.spans()
    warming.blocks_to_warm(image, spans, pin)

    async def work(job: Job) -> None:
        await warming.warm(image, spans, pin=pin, progress=job.report)

    await _start(context, write, "pin" if pin else "warm", image.name, work)


async def pin(context: Context, image: Image, write: Write) -> None:
    await warm(context, image, write, pin=True)


async def unpin(context: Context, image: Image, write: Write) -> None:
    spans = write.spans()
    await _start(context, write, "unpin", image.name, lambda job: warming.unpin(image, spans))


async def force_start(context: Context, image: Image, write: Write) -> None:
    if not image.backing.outage:
        raise FusecacheError(f"{image.name} is running already", errno.EBUSY)
    raise FusecacheError(
        f"{image.name} starts by itself once {image.location} is back; if it has moved, register it again",
        errno.ENODEV,
    )


async def clear_flush_error(context: Context, image: Image, write: Write) -> None:
    image.clear_flush_error()


async def clear_stats(context: Context, image: Image | None, write: Write) -> None:
    context.statistics.clear(image)


# Cache devices


async def register_cache(context: Context, _: object, write: Write) -> None:
    await add_cache(context.pool, write.location())


async def unregister_cache(context: Context, cache: Cache, write: Write) -> None:
    cache_to_remove(context.pool, cache.name)
    if context.jobs.is_running("unregister", cache.name):
        raise FusecacheError(
            f"{cache.name} is being unregistered already; see `fusecache status`", errno.EBUSY
        )
    await _start(context, write, "unregister", cache.name, lambda job: _remove(context, cache, write, job))


async def _remove(context: Context, cache: Cache, write: Write, job: Job) -> None:
    discard = write.discards_dirty_data
    given_up = await remove_cache(context.pool, cache.name, discard_dirty=discard, progress=job.report)
    for name, ranges in given_up.items():
        _list_given_up(job, name, ranges)


async def clear_cache_stats(context: Context, cache: Cache, write: Write) -> None:
    await context.pool.caches.clear_faults(cache)
    context.wear_at_clear[cache.device] = cache_wear(cache)


# The pool


async def register(context: Context, _: object, write: Write) -> None:
    """bcache's one file for both kinds of device: what is not a cache device is a backing device."""
    location = write.location()
    try:
        if not is_uri(location):
            await add_cache(context.pool, location)
            return
    except NotACacheError:
        pass
    await add_backing(context.pool, default_name(location), location)


async def register_quiet(context: Context, _: object, write: Write) -> None:
    try:
        await register(context, None, write)
    except FusecacheError as error:
        if error.errno != errno.EBUSY:
            raise


async def drain_all(context: Context, _: object, write: Write) -> None:
    images, consent = list(context.pool.images.values()), Consent(unnamed=write.discards_dirty_data)
    await _start(context, write, "drain", "pool", lambda job: _drain(job, images, consent))


async def scrub(context: Context, _: object, write: Write) -> None:
    async def work(job: Job) -> None:
        scrub = Scrub(context.pool, job.report)
        context.scrubbed = scrub.found
        await scrub.run()
        for name, ranges in scrub.lost_ranges().items():
            _list_given_up(job, name, ranges, "cannot read")

    if context.jobs.is_running("scrub", "pool"):
        raise FusecacheError("a scrub is running already; see `fusecache status`", errno.EBUSY)
    await _start(context, write, "scrub", "pool", work)


async def hand_back(context: Context, _: object, write: Write) -> None:
    if write.text not in ("0", "1"):
        raise FusecacheError(f"{quoted(write.text)} is not valid; give 0 or 1")
    context.pool.handover.hands_back = write.text == "1"


async def unregister_pool(context: Context, _: object, write: Write) -> None:
    pool = context.pool

    async def work(job: Job) -> None:
        drained = await give_up_what_is_stranded(pool, job.report) if write.discards_dirty_data else Drained()
        # Once all is home, the cache devices have nothing to hand on to each other.
        for image in list(pool.images.values()):
            discard = image.name in drained.forfeited
            drained.note(
                image.name, await attachment.detach(image, discard_dirty=discard, progress=job.report)
            )
            _list_given_up(job, image.name, drained.given_up.get(image.name, Ranges()))
        while present := [cache for cache in pool.caches if cache.present]:
            await _remove(context, present[-1], write, job)

    await _start(context, write, "unregister", "pool", work)


async def stop(context: Context, _: object, write: Write) -> None:
    signal.raise_signal(signal.SIGTERM)


async def cancel(context: Context, _: object, write: Write) -> None:
    if not write.tag and write.text.lower() not in ("all", "1"):
        raise FusecacheError(f"{quoted(write.text)} is not valid; give all, or tag=WORD")
    for job in context.jobs.running:
        if job.kind in _CANCELLABLE and write.tag in ("", job.tag):
            job.scope.cancel()


async def clear_curve(context: Context, _: object, write: Write) -> None:
    context.pool.sampler.clear()


async def do_nothing(context: Context, _: object, write: Write) -> None:
    pass
