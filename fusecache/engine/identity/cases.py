"""Whether a backing device may be used with what the cache holds for it: the table of cases.

Every case that applies costs the image its clean blocks. If there is data to lose, it also refuses, unless
the user has given the flag that keeps the dirty data, or consent to give that up.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass

from fusecache.engine.host.claims import Claim
from fusecache.engine.identity.history import History
from fusecache.engine.identity.matching import Match
from fusecache.errors import FusecacheError
from fusecache.text import shell_word
from fusecache.units import format_size


@dataclass(frozen=True)
class Overrides:
    """What the user has allowed for one image."""

    trust: bool = False  # this is the right device
    roll_back: bool = False  # this is the right cache
    accept_gone: bool = False  # dirty data that is not here may be lost
    discard: bool = False  # and so may that which is


@dataclass(frozen=True)
class Facts:
    name: str
    location: str
    history: History
    match: Match = Match.UNKNOWN
    is_newly_named: bool = False  # the user has given a location that the pool does not remember
    is_in_use: bool = False  # the image's users may have seen its content
    change: str | None = None  # of the content
    shrinkage: str | None = None
    whole_bytes: int = 0  # of a device that has shrunk, those in whole blocks
    is_unsealed: bool = False  # it was handed back, and nothing shows that it is unchanged
    dirty_bytes: int = 0
    is_dirty_beyond: bool = False  # the end of a device that has shrunk
    container: str | None = None  # the format of a device that nobody has used as a raw disk


@dataclass
class Verdict:
    distrust: str | None = None  # why the clean blocks are to be dropped
    keeps_samples: bool = True
    superseded: bool = False  # the device is known to have all that the cache holds, or newer
    dirty_ends_at: int | None = None  # dirty data from this byte on is to be given up


class RefusedError(FusecacheError):
    """The device is there, and using it would cost data."""

    def __init__(self, message: str, case: "Case") -> None:
        super().__init__(message, case.errno)
        self.case = case


@dataclass(frozen=True)
class Case:
    """The texts are templates, with the fields that `_words` gives."""

    applies: Callable[[Facts], object]
    cause: str
    refuses: Callable[[Facts], object] = lambda facts: False
    refusal: str = ""
    keeps: Callable[[Facts, Overrides], bool] = lambda facts, allowed: allowed.trust
    gives_up: Callable[[Facts, Overrides], bool] = lambda facts, allowed: (
        allowed.discard if facts.dirty_bytes else allowed.accept_gone
    )
    keeps_samples: bool = False
    errno: int = errno.ESTALE


def _is_dirty(claim: Claim | None) -> bool:
    return claim is not None and claim.dirty


def _has_dirty_data(facts: Facts) -> bool:
    return facts.dirty_bytes > 0


CHANGED = (
    "{location} is not as the cache left it: {cause}, and the cache holds {dirty}. Nothing was written; "
    "name the right device with --backing, vouch for this one with --trust-backing {word}, or give the data "
    "up with {discard}"
)

UNREADABLE_CLAIM = Case(
    applies=lambda facts: facts.history.unreadable and not facts.is_in_use,
    cause="its claim cannot be read",
    refuses=lambda facts: True,
    refusal="{claim} cannot be read, so some cache may hold dirty data for {location}. Nothing was written; "
    "mend or remove that file, or vouch for the device with --trust-backing {word}",
)
DIRTY_ELSEWHERE = Case(
    applies=lambda facts: _is_dirty(facts.history.other_pool),
    cause="it has been used without this cache",
    refuses=lambda facts: True,
    refusal="{location} is out of date: the cache {other} may hold dirty data for it. Mount it with that "
    "cache, or run `fusecache recover {other}`; if the cache is gone, accept the loss by mounting with "
    "--without cache0 --discard-dirty-data",
    keeps=lambda facts, allowed: allowed.accept_gone,  # our own dirty data is the business of USED_WITHOUT
    gives_up=lambda facts, allowed: False,
    errno=errno.EBUSY,
)
CONTAINER = Case(
    applies=lambda facts: facts.container,
    cause="it is no raw disk",
    refuses=lambda facts: True,
    refusal="{location} is in the {container} format, and no raw disk. Nothing was written; convert it with "
    "`qemu-img convert -O raw`, export it with qemu-nbd, or serve its bytes as they are by mounting with "
    "--trust-backing {word}",
    gives_up=lambda facts, allowed: False,
    errno=errno.EMEDIUMTYPE,
)
OLD_COPY = Case(
    applies=lambda facts: facts.history.newer_cache,
    cause="the cache is an older copy",
    refuses=lambda facts: facts.dirty_bytes or _is_dirty(facts.history.newer_cache),
    refusal="the cache is out of date, an older copy or one that had failed: {location} has been used "
    "without this cache, with {newer}. Nothing was written; put that back, keep the disk as it is with "
    "{discard}, or go back to this cache's data with --roll-back {word}",
    keeps=lambda facts, allowed: allowed.roll_back,
)
STRANGER = Case(
    applies=lambda facts: facts.match == Match.OTHER and not facts.is_newly_named,
    cause="it is another device",
    refuses=lambda facts: True,
    refusal="{location} is not as the cache left it: it is another device than that of {name}{held}. "
    "Nothing was written; name the right one with --backing {word}=DEVICE, or take this one with "
    "--trust-backing {word}{or_discard}",
    gives_up=lambda facts, allowed: allowed.discard and facts.dirty_bytes > 0,
)
CHANGED_IN_USE = Case(
    applies=lambda facts: facts.is_in_use and (facts.change or facts.shrinkage),
    cause="{difference}",
    refuses=lambda facts: True,
    refusal="{location} is not as the cache left it: {cause}, and {name} is in use. Bring the right device "
    "back; or unmount with --keep-dirty, and mount again",
)
SHRUNK_BELOW_DIRTY_DATA = Case(
    applies=lambda facts: facts.is_dirty_beyond,
    cause="{shrinkage}",
    refuses=_has_dirty_data,
    refusal="{location} is not as the cache left it: {cause}, and some of the {dirty} lies beyond its end. "
    "Nothing was written; give it its old size back and add --trust-backing {word}, or give that part up "
    "with {discard}",
    keeps=lambda facts, allowed: False,
    errno=errno.ENOSPC,
)
SHRUNK = Case(lambda facts: facts.shrinkage, "{shrinkage}", _has_dirty_data, CHANGED)
USED_WITHOUT = Case(
    lambda facts: facts.history.other_pool, "it has been used without this cache", _has_dirty_data, CHANGED
)
REPLACED = Case(lambda facts: facts.match == Match.OTHER, "it is another device", _has_dirty_data, CHANGED)
OTHER_CONTENT = Case(lambda facts: facts.change, "{change}", _has_dirty_data, CHANGED)
WRITTEN_PAST = Case(
    lambda facts: facts.history.own.trust != "all",
    "it was written while the cache had failed",
    keeps_samples=True,
)
HANDED_BACK = Case(
    lambda facts: facts.is_unsealed,
    "it may have been used bare since `fusecache umount`; to stay warm, mount with --trust-backing {word}",
    keeps_samples=True,
)

CASES = (
    UNREADABLE_CLAIM,
    DIRTY_ELSEWHERE,
    CONTAINER,
    OLD_COPY,
    STRANGER,
    CHANGED_IN_USE,
    SHRUNK_BELOW_DIRTY_DATA,
    SHRUNK,
    USED_WITHOUT,
    REPLACED,
    OTHER_CONTENT,
    WRITTEN_PAST,
    HANDED_BACK,
)


def judge(facts: Facts, allowed: Overrides) -> Verdict:
    """Raises RefusedError."""
    verdict = Verdict(superseded=facts.history.own.trust == "nothing")
    for case in CASES:
        if not case.applies(facts) or (case is HANDED_BACK and allowed.trust):
            continue
        words = _words(facts)
        cause = case.cause.format_map(words)
        verdict.distrust = verdict.distrust or cause
        verdict.keeps_samples &= case.keeps_samples
        if not case.refuses(facts) or case.keeps(facts, allowed):
            continue
        if not case.gives_up(facts, allowed):
            raise RefusedError(case.refusal.format_map(words | {"cause": cause}), case)
        is_part = case in (SHRUNK_BELOW_DIRTY_DATA, SHRUNK) and verdict.dirty_ends_at != 0
        verdict.dirty_ends_at = facts.whole_bytes if is_part else 0
    return verdict


def _words(facts: Facts) -> dict[str, object]:
    def caches(claim: Claim | None) -> str:
        return " ".join(map(shell_word, claim.caches if claim else ()))

    history, word = facts.history, shell_word(facts.name)
    dirty = f"{format_size(facts.dirty_bytes)} of dirty data for {facts.name}"
    discard = f"--discard-dirty-data-of {word}"
    return vars(facts) | {
        "word": word,
        "dirty": dirty,
        "discard": discard,
        "held": f", and the cache holds {dirty}" if facts.dirty_bytes else "",
        "or_discard": f"; {discard} takes it without that data" if facts.dirty_bytes else "",
        "difference": facts.change or facts.shrinkage,
        "claim": caches(history.unreadable),
        "other": caches(history.other_pool),
        "newer": caches(history.newer_cache),
    }
