"""Every tunable, declared once.

Its control file, its range, `--set`, its persistence and its row in the manual all come from here.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from fusecache.errors import FusecacheError

Value = int | str
Kind = Literal["number", "size", "rate", "switch", "choice", "text"]

MODES = ("writethrough", "writeback", "writearound", "none")
POLICIES = ("lru", "fifo", "random", "smq", "adaptive")
U32 = 2**32 - 1
MOST_STRIPE_BYTES = 16 << 20


@dataclass(frozen=True)
class Tunable:
    """A `size` is bytes, a `rate` sectors a second and a `switch` 0 or 1. `high` bounds a text's bytes.

    A size may have `choices` too: words that it takes in place of a number.
    """

    kind: Kind
    default: Value
    help: str
    low: int = 0
    high: int = U32
    choices: tuple[str, ...] = ()
    persistent: bool = True

    def allows(self, value: object) -> bool:
        if self.kind == "choice":
            return value in self.choices
        if self.kind == "text":
            return isinstance(value, str) and len(value.encode(errors="replace")) <= self.high
        return value in self.choices or (isinstance(value, int) and self.low <= value <= self.high)


def _declare(kind: Kind, default: Value, help: str, **limits: Any) -> Any:
    if kind == "switch":
        limits["high"] = 1
    return field(default=default, metadata={"tunable": Tunable(kind, default, help, **limits)})


@dataclass(slots=True)
class DeviceSettings:
    """The tunables of one backing device."""

    cache_mode: str = _declare("choice", "writethrough", "Where writes go", choices=MODES)
    label: str = _declare("text", "", "A note of your own", high=31)
    sequential_cutoff: int = _declare(
        "size", 4 << 20, "A sequential stream longer than this bypasses the cache; 0 caches all"
    )
    readahead: int | str = _declare(
        "size", "auto", "The most that a miss reads beyond what was asked for; 0 for none", choices=("auto",)
    )
    io_timeout: int = _declare(
        "number", 20, "Seconds that a request waits for a silent or absent device", low=1, high=3600
    )
    writeback_running: int = _declare("switch", 1, "0 pauses background writeback")
    writeback_percent: int = _declare(
        "number", 10, "Dirty target, in percent of the cache; 0 means no pacing", high=40
    )
    writeback_delay: int = _declare("number", 30, "Idle seconds before writeback runs at full speed")
    writeback_rate: int = _declare(
        "rate", 1024, "Pace of writeback, until the next update", low=1, high=2**31 - 1, persistent=False
    )
    writeback_rate_minimum: int = _declare(
        "number", 8, "Lowest pace, in sectors a second; 0 writes back in bursts, so that the disk can sleep"
    )
    writeback_rate_maximum: int = _declare(
        "number", 0, "Cap on all writeback but a drain, in sectors a second; 0 for none"
    )
    stripe_size: int = _declare(
        "size",
        0,
        "A wholly dirty stripe of this size goes home in one request; at first the device's optimal I/O size",
        high=MOST_STRIPE_BYTES,
    )
    writeback_rate_update_seconds: int = _declare("number", 5, "Period of the controller", low=1, high=60)
    writeback_rate_p_term_inverse: int = _declare(
        "number", 40, "Seconds in which the proportional term would drain the excess", low=1
    )
    writeback_rate_i_term_inverse: int = _declare("number", 10000, "Divisor of the integral term", low=1)
    writeback_consider_fragment: int = _declare(
        "switch", 1, "Drain faster when little dirty data holds many buckets"
    )
    writeback_rate_fp_term_low: int = _declare("number", 1, "Fragmentation gain, 51 to 57% in use", low=1)
    writeback_rate_fp_term_mid: int = _declare("number", 5, "Fragmentation gain, 58 to 64% in use", low=1)
    writeback_rate_fp_term_high: int = _declare("number", 50, "Fragmentation gain, above 64% in use", low=1)
    writeback_throttle: int = _declare(
        "switch", 1, "Slow writers smoothly before the cache fills; 0 gives bcache's cutoffs"
    )


@dataclass(slots=True)
class PoolSettings:
    """The tunables of the pool."""

    label: str = _declare("text", "", "A note of your own", high=31)
    cache_replacement_policy: str = _declare("choice", "adaptive", "What to evict", choices=POLICIES)
    cache_priority_initial: int = _declare("number", 32768, "lru: priority of a new bucket", high=65535)
    cache_priority_seek: int = _declare("number", 2048, "lru: priority that a hit adds once", high=65535)
    cache_priority_hit: int = _declare(
        "number", 4096, "lru: priority that a hit of a whole bucket's size adds", high=65535
    )
    cache_priority_rescale: int = _declare(
        "number", 0, "lru: sectors between two agings by 7/8; 0 derives it from the cache's size"
    )
    dirty_copies: int = _declare("number", 1, "On how many cache devices each dirty block is", low=1, high=2)
    scrub_dirty_seconds: int = _declare("number", 21600, "How often dirty data is scrubbed; 0 for never")
    cutoff_writeback: int = _declare(
        "number", 40, "Percent in use from which the throttle's range is reckoned", low=1, high=70
    )
    cutoff_writeback_sync: int = _declare(
        "number", 70, "Percent in use above which writes go to the backing device", low=2, high=90
    )
    copy_gc_enabled: int = _declare(
        "switch", 1, "Pack thinly spread dirty data, and gather scattered blocks that are read together"
    )
    congested_read_threshold_us: int = _declare(
        "number", 500_000, "Clean data bypasses a cache device whose reads keep taking longer; 0 for never"
    )
    congested_write_threshold_us: int = _declare(
        "number", 1_000_000, "Nothing clean is cached while its writes keep taking longer; 0 for never"
    )
    idle_max_writeback_rate: int = _declare("switch", 1, "Drain an idle device at full speed")


@dataclass(slots=True)
class CacheSettings:
    """The tunables of one cache device."""

    discard: int = _declare("switch", 0, "Trim each bucket between its emptying and its reuse")


def tunables_of(settings: type[DeviceSettings | PoolSettings | CacheSettings]) -> dict[str, Tunable]:
    return {each.name: each.metadata["tunable"] for each in fields(settings)}


DEVICE_TUNABLES = tunables_of(DeviceSettings)
POOL_TUNABLES = tunables_of(PoolSettings)
CACHE_TUNABLES = tunables_of(CacheSettings)


def check_value(tunables: Mapping[str, Tunable], name: str, value: Value) -> None:
    if name not in tunables or not tunables[name].allows(value):
        raise FusecacheError(f"{name} cannot be set to {value!r}")


def apply_known(settings: DeviceSettings | PoolSettings, values: Mapping[str, Value]) -> None:
    """Takes remembered values. Those that only a later release understands are passed over."""
    tunables = DEVICE_TUNABLES if isinstance(settings, DeviceSettings) else POOL_TUNABLES
    for name, value in values.items():
        if name in tunables and tunables[name].allows(value):
            setattr(settings, name, value)
