"""What a user asks of a start. The supervisor holds one too, so this imports neither trio nor numpy."""

import errno
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fusecache.errors import FusecacheError
from fusecache.text import shell_word
from fusecache.tunables import Value

if TYPE_CHECKING:
    from fusecache.store.superblock import Superblock


@dataclass(frozen=True)
class Consent:
    """Whose dirty data the user is willing to lose."""

    names: Collection[str] = ()  # that of these images, readable or not
    unnamed: bool = False  # all that cannot be read, and the rest of the one image in trouble
    among: Collection[str] = ()  # if the command names images, that one must be one of them

    def __bool__(self) -> bool:
        return bool(self.names) or self.unnamed

    def covers_unreadable(self, name: str) -> bool:
        return self.unnamed or name in self.names

    def choose(self, in_trouble: Collection[str]) -> set[str]:
        """The images whose readable dirty data may be given up. Refuses to guess between several."""
        rest = sorted(
            name for name in in_trouble if name not in self.names and name in (self.among or in_trouble)
        )
        if self.unnamed and len(rest) > 1:
            flags = " or ".join(f"--discard-dirty-data-of {shell_word(name)}" for name in rest)
            raise FusecacheError(
                f"the dirty data of {', '.join(rest)} cannot go home, and none of it was given up; "
                f"say whose to lose, with {flags}",
                errno.EIO,
            )
        return {*self.names, *(rest if self.unnamed else ())}


@dataclass
class Plan:
    caches: list[str] = field(default_factory=list)
    backings: list[tuple[str, str]] = field(default_factory=list)  # (name, location)
    device_settings: dict[str, Value] = field(default_factory=dict)  # for those named, or else for all
    pool_settings: dict[str, Value] = field(default_factory=dict)
    without: list[str] = field(default_factory=list)
    degraded: bool = False  # go on without whichever cache devices are missing, if that loses nothing
    trust: list[str] = field(default_factory=list)
    roll_back: list[str] = field(default_factory=list)
    discard_dirty: bool = False
    discard_of: list[str] = field(default_factory=list)
    read_only: bool = False  # no backing device is written
    # Only the dirty data is to go home: no new device comes, and the cache may be read-only.
    rescue: bool = False
    # For a simulated cache device that holds no data, and so cannot be asked: what formatting it gave.
    superblock: "Superblock | None" = None

    @property
    def consent(self) -> Consent:
        return Consent(self.discard_of, self.discard_dirty, [name for name, _ in self.backings])

    def flags_with_names(self) -> dict[str, list[str]]:
        return {
            "--trust-backing": self.trust,
            "--roll-back": self.roll_back,
            "--discard-dirty-data-of": self.discard_of,
        }
