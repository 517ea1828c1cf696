"""Which pool a cache device belongs to, and whether it is that member as the pool last left it."""

import errno
import os
from dataclasses import dataclass

from fusecache.devices.core import Device
from fusecache.errors import FusecacheError
from fusecache.store.superblock import Label, Member, Superblock


@dataclass(eq=False)
class Found:
    device: Device
    label: Label


def chief(superblocks: list[Superblock], found: list[Found]) -> Superblock:
    """The pool that is meant: one whose format was cut short, else one that has been used, else the first."""
    for each in superblocks:
        others = [
            other
            for other in found
            if not other.label.superblock or other.label.superblock.token != each.token
        ]
        if any(is_member(other, member, each) for member in each.members for other in others):
            return each
    return next((each for each in superblocks if not each.pristine), superblocks[0])


def is_member(found: Found, member: Member, pool: Superblock) -> bool:
    own = found.label.superblock
    if own is not None and own.token == pool.token:
        return own.this_device == member.token
    is_chosen = found.label.is_ours and member.adopts == found.label.fingerprint
    return is_chosen and member.location == os.fsencode(found.device.location)


def refuse_old_member(found: Found, member: Member, pool: Superblock) -> None:
    own = found.label.superblock
    if own and own.token == pool.token and own.generation < pool.known_generations.get(member.token, 0):
        raise FusecacheError(
            f"{found.device.location} is out of date: it is an older copy of {member.name}. Nothing was "
            f"written; put the current one back, or go on with --without {member.name}",
            errno.EUCLEAN,
        )
