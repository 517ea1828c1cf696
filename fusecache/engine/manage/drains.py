"""Brings all of several images home, and loses only what the user's consent covers."""

import contextlib
import errno
from collections.abc import Sequence
from dataclasses import dataclass, field

from fusecache.engine.image.image import Image
from fusecache.engine.plan import Consent
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store.recovery import Progress
from fusecache.turns import for_each


@dataclass
class Drained:
    """By image: the ranges given up, and why it is not all home."""

    given_up: dict[str, Ranges] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    forfeited: set[str] = field(default_factory=set)  # the images whose readable data could be given up

    def note(self, name: str, ranges: Ranges) -> None:
        if ranges:
            self.given_up.setdefault(name, Ranges()).update(ranges)


async def drain_images(
    images: Sequence[Image], consent: Consent, progress: Progress | None = None, result: Drained | None = None
) -> Drained:
    """All at once, so that one that fails holds up no other. `result` is of earlier steps of one command."""
    result, amounts = result or Drained(), {image: (0, image.dirty_bytes) for image in images}
    sums = [0, sum(total for _, total in amounts.values())]

    async def drain(image: Image) -> None:
        def report(done: int, total: int) -> None:
            (old_done, old_total), amounts[image] = amounts[image], (done, total)
            sums[:] = sums[0] + done - old_done, sums[1] + total - old_total
            if progress:
                progress(*sums)

        try:
            await _drain(image, consent, result, report)
        except FusecacheError as error:
            result.failures[image.name] = str(error)

    result.forfeited |= {*consent.names}
    await for_each(list(images), drain)
    stranded = [image for image in images if image.name in result.failures and image.dirty_bytes]
    try:
        chosen = consent.choose({*result.forfeited, *(image.name for image in stranded)}) - result.forfeited
    except FusecacheError as error:
        result.failures = {"": str(error), **result.failures}
        return result
    result.forfeited |= chosen
    for name in chosen:
        del result.failures[name]
    await for_each([image for image in stranded if image.name in chosen], drain)
    return result


async def _drain(image: Image, consent: Consent, result: Drained, progress: Progress) -> None:
    may_lose_some = consent.covers_unreadable(image.name)
    try:
        given_up = await image.drain(discard_dirty=image.name in result.forfeited, progress=progress)
    except FusecacheError:
        if not (may_lose_some and (failure := image.writeback.failure)):
            raise
        given_up = await image.salvage.give_up_stranded(failure.ranges, readable_too=False)
        result.note(image.name, given_up)
        if not given_up:
            raise
        await image.drain()
    result.note(image.name, given_up)
    with contextlib.suppress(OSError):
        return await image.backing.flush_for_fsync()
    if may_lose_some:
        return result.note(image.name, image.backing.give_up_unflushed())
    raise FusecacheError(
        f"{image.name}: unflushed writes may be lost at {image.backing.unflushed()}, as {image.location} "
        "failed. Mend it and write them again, or accept the loss with --discard-dirty-data",
        errno.EIO,
    )
