"""How fast to write back: bcache's PI controller (Michael Lyle, 2017) and its fragmentation term
(Dongdong Tao, 2021). Amounts are sectors, and rates are sectors a second.
"""

from dataclasses import dataclass

from fusecache.tunables import DeviceSettings

MAX_RATE = 2**31 - 1
LOW_BAND, MID_BAND, HIGH_BAND = 50, 57, 64  # percent in use above which each gain applies
FRAGMENTED = 3  # room held, as a multiple of the dirty data in it


@dataclass(frozen=True, slots=True)
class Reading:
    """One backing device, as the controller sees it."""

    dirty: int
    target: int
    keeping_up: bool = True
    in_use_percent: int = 0
    dirty_buckets: int = 0
    bucket_sectors: int = 1024


@dataclass(frozen=True, slots=True)
class Terms:
    """The outcome of an update. `error_sum` is all that the next one needs."""

    rate: int = 0
    proportional: int = 0
    integral: int = 0
    error_sum: int = 0


def divide(dividend: int, divisor: int) -> int:
    """Truncates toward zero, as C does and `//` does not."""
    return dividend // divisor if dividend >= 0 else -(-dividend // divisor)


def dirty_target(pool_sectors: int, percent: int, device_size: int, all_sizes: int) -> int:
    return pool_sectors * percent // 100 * device_size // max(all_sizes, 1)


def fragment_gain(in_use_percent: int, settings: DeviceSettings) -> int:
    if in_use_percent > HIGH_BAND:
        return settings.writeback_rate_fp_term_high * (in_use_percent - HIGH_BAND)
    if in_use_percent > MID_BAND:
        return settings.writeback_rate_fp_term_mid * (in_use_percent - MID_BAND)
    return settings.writeback_rate_fp_term_low * max(in_use_percent - LOW_BAND, 0)


def fragment_term(now: Reading, settings: DeviceSettings) -> int | None:
    """The rate that frees `fragment_gain` buckets a second, or None where the term does not apply."""
    if not settings.writeback_consider_fragment or now.in_use_percent <= LOW_BAND or now.dirty <= 0:
        return None
    if now.dirty_buckets * now.bucket_sectors // now.dirty <= FRAGMENTED:
        return None
    return now.dirty // now.dirty_buckets * fragment_gain(now.in_use_percent, settings)


def update(error_sum: int, now: Reading, settings: DeviceSettings) -> Terms:
    error = now.dirty - now.target

    proportional = divide(error, settings.writeback_rate_p_term_inverse)
    if (floor := fragment_term(now, settings)) is not None:
        proportional = max(proportional, floor)

    # Asking more of a device that is already behind, or at its cap, would only have to be unlearnt later.
    ceiling = min(settings.writeback_rate_maximum or MAX_RATE, MAX_RATE)
    has_headroom = proportional + divide(error_sum, settings.writeback_rate_i_term_inverse) < ceiling
    if (error < 0 and error_sum > 0) or (error > 0 and now.keeping_up and has_headroom):
        error_sum += error * settings.writeback_rate_update_seconds
    integral = divide(error_sum, settings.writeback_rate_i_term_inverse)

    rate = min(max(proportional + integral, settings.writeback_rate_minimum, 1), ceiling)
    return Terms(rate, proportional, integral, error_sum)
