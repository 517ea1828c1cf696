"""What the host's claims say has happened to a backing device since this cache last knew of it."""

from collections.abc import Collection
from dataclasses import dataclass, field

from msgspec.structs import replace

from fusecache.devices.identity import Identity
from fusecache.engine.host.claims import UNKNOWN_POOL, Claim
from fusecache.engine.host.host import Host
from fusecache.engine.identity.matching import is_clone
from fusecache.store.superblock import Superblock

STRICTNESS = ("all", "dirty", "nothing")


@dataclass
class History:
    """The strictest of the claims on a device: under its old and its new identity, if those differ."""

    claim_name: str  # under which the device is to be claimed from now on
    claims: dict[str, Claim] = field(default_factory=dict)
    unreadable: Claim | None = None
    other_pool: Claim | None = None  # has used the device since
    newer_cache: Claim | None = None  # this pool went on without the cache devices that are here
    own: Claim = field(default_factory=lambda: Claim(0))  # of this cache, the one that trusts it least

    def take(self, name: str, claim: Claim, superblock: Superblock | None, is_registered: bool) -> None:
        self.claims[name] = claim
        if claim.pool == UNKNOWN_POOL:
            self.unreadable = claim
        elif claim.pool != (superblock.token if superblock else 0):
            self.other_pool = _dirtier(claim, self.other_pool)
        elif superblock and not is_registered and claim.dirty:
            self.other_pool = claim  # a copy of this cache has the data, or it has gone to another disk
        elif superblock and (claim.losses > superblock.losses or claim.generation > superblock.generation):
            self.newer_cache = _dirtier(claim, self.newer_cache)
        elif STRICTNESS.index(claim.trust) >= STRICTNESS.index(self.own.trust):
            self.own = claim


def share_signs_of_age(histories: list[History]) -> None:
    """Among a pool's devices: if one's claim shows the cache to be old, it is so for those with none."""
    if newer := next((each.newer_cache for each in histories if each.newer_cache), None):
        for each in histories:
            if not each.claims:
                claim = Claim(newer.pool, newer.caches, newer.losses, generation=newer.generation)
                each.newer_cache = each.claims[each.claim_name] = claim


def _dirtier(claim: Claim, other: Claim | None) -> Claim:
    return other if other and other.dirty else claim


async def read_history(
    host: Host,
    superblock: Superblock | None,
    old: Identity | None,
    new: Identity,
    has_clone: bool,
    peers: Collection[str] = (),
) -> History:
    """`old` is None for a device that the pool does not know. `has_clone` if the pool has another device of
    the same name. A claim goes by that name alone, unless a clone's claim does. `peers` are the names of the
    pool's other images.
    """
    history = History(new.name)
    for identity in dict.fromkeys(filter(None, (old, new))):
        long_name = " on ".join((identity.name, *identity.under[:1]))
        name = long_name
        if not (claim := history.claims.get(name) or await host.read_claim(name)) and name != identity.name:
            claim = await host.read_claim(identity.name)
            if claim and is_clone(claim.under, identity):
                claim = None
            elif not has_clone or (claim and claim.under):
                name = identity.name
        history.claim_name = name
        if claim and claim.image in peers:
            # Disks have traded addresses. How far that one's cache can be trusted says nothing of this one's.
            claim = replace(claim, trust="all", samples={})
        if claim:
            history.take(name, claim, superblock, old is not None)
    return history
