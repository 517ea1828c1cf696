"""What a user asks of a start. The supervisor holds one too, so this imports neither trio nor numpy."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fusecache.tunables import Value

if TYPE_CHECKING:
    from fusecache.store.superblock import Superblock


@dataclass
class Plan:
    caches: list[str] = field(default_factory=list)
    backings: list[tuple[str, str]] = field(default_factory=list)  # (name, location)
    device_settings: dict[str, Value] = field(default_factory=dict)  # for those named, or else for all
    pool_settings: dict[str, Value] = field(default_factory=dict)
    without: list[str] = field(default_factory=list)
    trust: list[str] = field(default_factory=list)
    discard_dirty: bool = False
    known_only: bool = False  # refuse a backing device that the pool does not remember
    # For a simulated cache device that holds no data, and so cannot be asked: what formatting it gave.
    superblock: "Superblock | None" = None
