"""Takes a backing device into use, as the verdict on it allows."""

import contextlib
import errno
import logging

import trio
from msgspec.structs import replace

from fusecache.engine.host.devices import OpenDevices
from fusecache.engine.identity.cases import Overrides, RefusedError, Verdict, judge
from fusecache.engine.identity.content import sign_of_change
from fusecache.engine.identity.history import History
from fusecache.engine.image.attachment import grow
from fusecache.engine.image.examine import Examined, examine
from fusecache.engine.image.image import Image
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import pin_fields
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK

logger = logging.getLogger("fusecache")


async def distrust_old_copy(image: Image, examined: Examined, verdict: Verdict) -> None:
    """Must precede a start's first write, which may make the cache as new as the claim.

    The claim that shows its age may lie under a former name. Another pool's or image's is not replaced yet.
    """
    history = examined.facts.history
    newer, claim = history.newer_cache, history.claims.get(history.claim_name, history.newer_cache)
    if newer and claim and (claim is newer or (claim.pool == newer.pool and claim.image in ("", image.name))):
        image.claim.adopt(history.claim_name, max(claim, newer, key=lambda each: each.generation))
        await image.claim.renew(
            trust="nothing" if verdict.dirty_ends_at == 0 else "dirty", samples=examined.samples
        )


async def accept(devices: OpenDevices, image: Image, examined: Examined, verdict: Verdict) -> Ranges:
    """Drops what cannot be trusted, durably, before the claim forgets why. Returns what was given up."""
    given_up = await mend(devices, image, examined, verdict)
    await bind(image, examined)
    return given_up


async def mend(devices: OpenDevices, image: Image, examined: Examined, verdict: Verdict) -> Ranges:
    """The first half of `accept`, after which the image needs none of the claims that it was judged by."""
    image.modified.begin_at(None if image.dirty_bytes else examined.modified_ns)
    if _may_have_changed(image, examined, verdict):
        image.modified.move()
    given_up = (
        await _drop_distrusted(image, examined, verdict) if verdict.distrust and image.store else Ranges()
    )
    await _retire_other_claims(devices, image, examined.facts.history)
    return given_up


def _may_have_changed(image: Image, examined: Examined, verdict: Verdict) -> bool:
    """Of a detached device there are no samples, so only its own time can speak for it."""
    record = image.record
    if record.attached or examined.device is None or image.is_in_use:
        return bool(verdict.distrust)
    return record.modified_ns is None or record.modified_ns != examined.modified_ns


async def bind(image: Image, examined: Examined) -> None:
    device, found, history = examined.device, examined.found, examined.facts.history
    image.entry.amend(seal=None)
    if found is not None:
        if found.size_bytes < image.size_bytes:
            await _shrink(image, found.size_bytes)
        bound = ("location", "named", "identity", "marks", "sector_bytes")
        image.entry.amend(**{key: getattr(found, key) for key in bound}, modified_ns=None)
    image.claim.adopt(history.claim_name, history.claims.get(history.claim_name))
    image.modified.settle()
    await image.caches.save_if_possible()
    if not image.caches.have_failed:
        await image.claim.restore_trust()
    elif image.store is None:
        await image.claim.renew(trust="nothing", samples={})
    if device is not None:
        image.backing.bar_fills()  # whoever used it last may have left unflushed writes
        device.sign_of_change = lambda returned: sign_of_change(returned, image.record)
        image.backing.device.connect(device)
        image.backing.absence, image.refused = None, False
    image.configure()


async def _drop_distrusted(image: Image, examined: Examined, verdict: Verdict) -> Ranges:
    given_up, history = Ranges(), examined.facts.history
    if image.cached.count("blocks"):
        logger.warning("%s: dropping its clean cached data, as %s", image.name, verdict.distrust)
    image.volume.cancel_fills(0, WORD_BLOCK)
    if verdict.superseded:
        await image.cached.drop()
    elif verdict.dirty_ends_at is not None:
        given_up = await image.salvage.give_up(Ranges([(verdict.dirty_ends_at, image.size_bytes)]))
    await image.cached.drop_clean(0, image.size_bytes)
    if not verdict.keeps_samples:
        # Dirty data that stays is never without samples, or a crash would let it go home to any disk.
        samples = examined.samples if examined.device else image.record.samples
        image.entry.amend(samples=samples if image.dirty_bytes else {}, modified_ns=None)
    elif history.own.trust != "all":
        image.entry.amend(samples=history.own.samples, modified_ns=None)
    return given_up


async def _retire_other_claims(devices: OpenDevices, image: Image, history: History) -> None:
    """A claim under the device's former name must not go on distrusting a cache that has been mended.

    Its new generation does the same for a copy of the cache that has not.
    """
    for name, claim in history.claims.items():
        if name != history.claim_name and claim.pool == image.caches.token and claim.trust != "all":
            with contextlib.suppress(OSError):
                await image.caches.save()
                generation = max(claim.generation, image.store.log.durable_generation if image.store else 0)
                if claim is not history.newer_cache:
                    await devices.host.write_claim(
                        name, replace(claim, trust="all", samples={}, generation=generation)
                    )


async def _shrink(image: Image, size_bytes: int) -> None:
    first = size_bytes // BLOCK_BYTES
    async with holding(image.volume.writers):
        await image.cached.drop(first)
        pins = tuple((low, min(high, first)) for low, high in image.record.all_pins if low < first)
        image.entry.amend(size_bytes=size_bytes, **pin_fields(pins))
        image.volume.size_bytes = size_bytes
    image.on_resize(image)


async def settle_in(image: Image) -> None:
    """What follows the admission of a device, and may take that device's time."""
    image.backing.first_attempt.set()
    await image.samples.flush_and_renew()
    with contextlib.suppress(FusecacheError):
        await grow(image)
    await image.caches.save_if_possible()


async def connect(devices: OpenDevices, image: Image, named: str | None, allowed: Overrides) -> None:
    """Finds, judges and accepts a device for an image of a running pool. Raises FusecacheError."""
    old = image.backing.device.inner
    async with image.connecting:
        examined = await examine(devices, image, named, even_a_stranger=allowed.trust or allowed.discard)
        device = examined.device
        try:
            if not image.entry.is_registered or image.backing.device.inner is not old:
                raise FusecacheError(f"{image.name} has changed meanwhile; try again", errno.EAGAIN)
            await accept(devices, image, examined, judge(examined.facts, allowed))
        finally:
            if (unused := old if image.backing.device.inner is device and device else device) is not None:
                await devices.close(unused)
    await settle_in(image)


async def reconnect(devices: OpenDevices, image: Image, allowed: Overrides | None = None) -> None:
    """One more attempt at a device that is missing or keeps failing."""
    backing = image.backing
    known = backing.first_attempt.is_set()
    try:
        await connect(devices, image, None, allowed or Overrides())
    except FusecacheError as error:
        if backing.device.inner is None or isinstance(error, RefusedError):
            note_absence(devices, image, error)
    else:
        if known:
            logger.info("%s: %s is back", image.name, image.location)
    await trio.lowlevel.checkpoint()


def note_absence(devices: OpenDevices, image: Image, error: Exception) -> None:
    # A stop cuts short the attempts under way, which says nothing of their devices.
    if image.backing.absence != str(error) and not devices.are_closing:
        logger.warning("%s: serving only what is cached: %s", image.name, error)
    image.backing.absence, image.refused = str(error), isinstance(error, RefusedError)
    image.backing.first_attempt.set()
