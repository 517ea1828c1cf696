"""Finds and judges the backing devices of a pool that is starting. It writes nothing."""

import contextlib
import errno
import logging
import math
import os
from dataclasses import dataclass, field

import trio

from fusecache.devices.uri import shown
from fusecache.engine.identity.cases import STRANGER, Overrides, RefusedError, Verdict, judge
from fusecache.engine.identity.history import share_signs_of_age
from fusecache.engine.identity.matching import Match, compare, describe, is_remembered_location, is_twin
from fusecache.engine.image import connect
from fusecache.engine.image.examine import Examined, examine, examine_absent, examine_new
from fusecache.engine.image.image import Image
from fusecache.engine.manage.register_backing import open_unused
from fusecache.engine.plan import Plan
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.turns import for_each

logger = logging.getLogger("fusecache")

PATIENCE_SECONDS = 4  # for a remembered backing device
STRAGGLER_SECONDS = 1  # for one that keeps the others waiting


class Patience:
    """Runs out when no device has answered for a while, and sooner once some have."""

    def __init__(self, seconds: float, straggler_seconds: float) -> None:
        self._deadline, self._straggler_seconds = trio.current_time() + seconds, straggler_seconds
        self._scopes: list[trio.CancelScope] = []

    def scope(self) -> trio.CancelScope:
        self._scopes.append(trio.CancelScope(deadline=self._deadline))
        return self._scopes[-1]

    def answered(self) -> None:
        self._deadline = trio.current_time() + self._straggler_seconds
        for scope in self._scopes:
            scope.deadline = self._deadline


@dataclass
class Arrival:
    """`image` is None for a device that is new to the pool."""

    examined: Examined
    image: Image | None = None
    is_named: bool = False
    absence: FusecacheError | None = None
    verdict: Verdict = field(default_factory=Verdict)


class Arrivals:
    def __init__(self, pool: Pool, plan: Plan) -> None:
        self._pool, self._plan = pool, plan
        self.by_name: dict[str, Arrival] = {}
        self._named: dict[str, str] = {}  # the locations that the plan gives for known images

    def allowed(self, name: str) -> Overrides:
        plan = self._plan
        return Overrides(
            trust=name in plan.trust or name in plan.roll_back,
            roll_back=name in plan.roll_back,
            accept_gone=plan.consent.covers_unreadable(name),
            discard=name in self._pool.forfeited,
        )

    async def gather(self) -> None:
        pool, plan = self._pool, self._plan
        new = [
            (name, location) for name, location in plan.backings if not await self._is_known(name, location)
        ]
        for flag, names in plan.flags_with_names().items():
            if unknown := [name for name in names if name not in pool.images and name not in dict(new)]:
                raise FusecacheError(f"{flag} names {unknown[0]}, but the pool has no such device")
        if new and plan.rescue:
            known = ", ".join(pool.images) or "none"
            raise FusecacheError(
                f"this pool has no backing device named {new[0][0]}; it has {known}", errno.ENOENT
            )
        await self._examine_new(new)
        # A flag is for this start alone, so it waits for the devices that the flag may be meant for.
        has_flags = plan.rescue or plan.consent or plan.trust or plan.roll_back
        patience = Patience(
            math.inf if plan.rescue else PATIENCE_SECONDS,
            math.inf if plan.rescue else PATIENCE_SECONDS if has_flags else STRAGGLER_SECONDS,
        )
        if new:
            patience.answered()
        await for_each(list(pool.images.values()), lambda image: self._examine_known(image, patience))
        await self._judge()

    async def _is_known(self, name: str, location: str) -> bool:
        """A device that the pool knows keeps its name, and a default name stands for that."""
        pool, image = self._pool, self._pool.images.get(name)
        if image is None or not is_remembered_location(image.record, location):
            twin = await self._twin_at(location)
            if twin is not None and twin is not image:
                if image is not None or name != os.path.basename(location.rstrip("/")):
                    raise _known_as(location, twin)
                image = pool.images[twin.name]
        if image is not None:
            self._named[image.name] = location
        return image is not None

    async def _twin_at(self, location: str) -> Image | None:
        """An image that the plan places elsewhere has no claim on its old address."""
        identity, moved = None, dict(self._plan.backings)
        with trio.move_on_after(PATIENCE_SECONDS):
            identity = await self._pool.host.look_at(location)
        for image in self._pool.images.values():
            if identity and compare(image.record, identity) == Match.SAME:
                return image
            is_there = (
                is_twin(image.record, identity)
                if identity
                else is_remembered_location(image.record, location)
            )
            if is_there and image.name not in moved:
                return image
        return None

    async def _examine_new(self, backings: list[tuple[str, str]]) -> None:
        pool, opened = self._pool, {}

        async def open_new(backing: tuple[str, str]) -> None:
            device = await open_unused(pool, backing[1], is_backing=True)
            identity = await pool.host.identify(device)
            opened[backing[0]] = device, identity, describe(*backing, device, identity)

        async def examine_one(name: str) -> None:
            device, identity, found = opened[name]
            others = [record for _, _, record in opened.values() if record is not found]
            for record in [
                *others,
                *(image.record for image in pool.images.values() if image.name not in self._named),
            ]:
                if is_twin(record, identity):
                    raise FusecacheError(
                        f"{device.location} is already registered, as {record.name}", errno.EEXIST
                    )
            examined = await examine_new(pool.devices, pool.caches, device, found, others)
            self.by_name[name] = Arrival(examined, is_named=True)

        await for_each(backings, open_new)
        await for_each([name for name, _ in backings], examine_one)

    async def _examine_known(self, image: Image, patience: Patience) -> None:
        """One that is missing or slow is left to the background, as all are on a takeover."""
        pool, named, absence = self._pool, self._named.get(image.name), None
        is_needed = named is not None and not is_remembered_location(image.record, named)
        may_be_replaced = self.allowed(image.name).trust or bool(
            image.dirty_bytes and self._plan.consent.covers_unreadable(image.name)
        )
        try:
            with trio.CancelScope() if is_needed else patience.scope():
                if not pool.handover.takeover:
                    examined = await examine(pool.devices, image, named, even_a_stranger=may_be_replaced)
                    self.by_name[image.name] = Arrival(examined, image, named is not None)
                    if examined.device:
                        patience.answered()
                    return
        except FusecacheError as error:
            if is_needed or error.errno == errno.EBUSY:
                raise
            absence = error
        self.by_name[image.name] = Arrival(
            await examine_absent(pool.devices, image), image, named is not None, absence
        )

    async def _judge(self) -> None:
        pool, arrivals = self._pool, self.by_name
        share_signs_of_age([each.examined.facts.history for each in arrivals.values() if each.image])
        pool.forfeited = self._plan.consent.choose([name for name in arrivals if self._is_in_trouble(name)])
        has_any_device = any(each.examined.device for each in arrivals.values())
        refusals = {}
        for name, arrival in sorted(arrivals.items()):
            try:
                arrival.verdict = judge(arrival.examined.facts, self.allowed(name))
            except RefusedError as error:
                if (
                    arrival.image
                    and error.case is STRANGER
                    and has_any_device
                    and not arrival.image.dirty_bytes
                ):
                    await self._leave_absent(arrival, arrival.image, error)
                else:
                    refusals[name] = error
        if refusals:
            first, *others = refusals
            more = f"\nThe start is refused for {', '.join(others)} too." if others else ""
            raise FusecacheError(f"{refusals[first]}{more}", refusals[first].errno)
        for arrival in arrivals.values():
            if arrival.absence and arrival.is_named and not has_any_device:
                raise arrival.absence

    def _is_in_trouble(self, name: str) -> bool:
        """Whether it has readable dirty data that stands in the way of this command."""
        arrival = self.by_name[name]
        facts = arrival.examined.facts
        with contextlib.suppress(RefusedError):
            judge(facts, self.allowed(name))
            return self._plan.rescue and arrival.examined.device is None and facts.dirty_bytes > 0
        return facts.dirty_bytes > 0

    async def _leave_absent(self, arrival: Arrival, image: Image, cause: FusecacheError) -> None:
        if arrival.examined.device:
            await self._pool.devices.close(arrival.examined.device)
        arrival.examined, arrival.absence = await examine_absent(self._pool.devices, image), cause
        arrival.verdict = judge(arrival.examined.facts, self.allowed(image.name))

    def note_absences(self) -> None:
        for name, arrival in self.by_name.items():
            if arrival.image and arrival.absence:
                connect.note_absence(self._pool.devices, arrival.image, arrival.absence)
            elif arrival.image and not arrival.examined.device and not self._pool.handover.takeover:
                logger.warning(
                    "%s: %s has not answered yet; going on meanwhile", name, arrival.image.location
                )


def _known_as(location: str, twin: Image) -> FusecacheError:
    return FusecacheError(
        f"this pool knows {shown(location)} as {twin.name}; name it so, or unregister it first", errno.EEXIST
    )
