"""What `status` answers first: is my data safe, is the cache helping, and is there anything to do."""

from fusecache.text import shell_word
from fusecache.units import format_duration, format_size
from fusecache_cli.client import Json
from fusecache_cli.wording import names, percent

_LEAST_TIMED_READS = 32
_MOST_PROBLEMS = 8


def safety(status: Json) -> str:
    """Says yes only if no problem can touch the data, whatever that problem is."""
    devices, pool = status["devices"], status["pool"]
    dirty_bytes = _total(devices, "dirty_bytes")
    dirty = f"{format_size(dirty_bytes)} of dirty data"
    if harmed := [each for each in devices if each.get("lost_bytes")]:
        return f"No: {format_size(_total(harmed, 'lost_bytes'))} of {names(harmed)} is damaged or may be lost"
    if dirty_bytes and status["problems"]:
        return f"At risk: {dirty} is only in the cache, and not all is well"
    if troubled := [each for each in devices if each["problems"]]:
        return f"Cannot tell: nothing is dirty, but not all is well with {names(troubled)}"
    if not dirty_bytes:
        return "Yes: all that was flushed is on the backing devices"
    if pool.get("dirty_copies", 1) > 1 and not pool["unmirrored_bytes"]:
        return f"Yes: {dirty} is on two cache devices"
    return f"Yes, as long as the cache lasts: it alone has {dirty}"


def benefit(status: Json) -> str:
    devices = status["devices"]
    cached = [each for each in devices if each["state"] != "no cache" and each["mode"] != "none"]
    if not cached:
        return "No: nothing is being cached"
    writes_through = status["pool"]["at_cutoff"] or status["pool"].get("mirror") == "degraded"
    absorbing = [each for each in cached if _absorbs_writes(each) and not writes_through]
    writes = f"; writes to {names(absorbing)} go to the cache first" if absorbing else ""
    hit, miss, bypass = _bytes_read(devices)
    if not (total := hit + miss + bypass):
        return f"{'With writes' if absorbing else 'Too early to tell'}: nothing has been read yet{writes}"
    verdict = "Yes" if 2 * hit >= total else "A little" if 10 * hit >= total else "Hardly with reads"
    ahead = sum(each.get("readahead_used_bytes", 0) for each in devices)
    times, ours, theirs = "", _mean(devices, "read"), _mean(devices, "backing_read")
    if ours and theirs:
        times = f"; a read takes {format_duration(ours)}, one from the disks {format_duration(theirs)}"
        if ours >= theirs and 10 * hit >= total:
            verdict = "Only by sparing the disks"
    sources = f"{percent(hit, total)} of {format_size(total)} read came from the cache"
    if 10 * ahead >= total:
        sources += f", and {percent(min(ahead, total - hit), total)} had been read ahead"
        verdict = "By reading ahead" if 10 * hit < total else verdict
    return f"{verdict}: {sources}{times}{writes}"


def tasks(status: Json) -> list[str]:
    """The problems, each of which says what to do. With none, what would make the cache more useful."""
    problems: list[str] = status["problems"]
    if (more := len(problems) - _MOST_PROBLEMS) > 0:
        return [*problems[:_MOST_PROBLEMS], f"and {more} more, which --json lists"]
    return problems or [_hint(status)]


def _hint(status: Json) -> str:
    devices, pool = status["devices"], status["pool"]
    hit, miss, _ = _bytes_read(devices)
    if not devices:
        return "Add an image with `fusecache register MNT --backing NAME=DEVICE`"
    if not status["caches"]:
        return "Add a cache with `fusecache register MNT --cache CACHE`"
    if warning := pool.get("mirror_warning"):
        return str(warning)
    paused = [each for each in devices if each["dirty_bytes"] and each["writeback"]["state"] == "paused"]
    if paused and not pool.get("read_only"):
        return f"Write 1 to writeback_running of {names(paused)}, or the dirty data stays"
    if miss > max(hit, 2 * pool["capacity_bytes"]):  # too many for a cache that is only warming up
        return f"See whether a larger cache would pay: `fusecache advise {shell_word(status['mountpoint'])}`"
    return "Nothing"


def _absorbs_writes(device: Json) -> bool:
    return bool(
        device["mode"] == "writeback" and device["dirty_bytes"] + device["writeback"]["written_bytes"]
    )


def _bytes_read(devices: list[Json]) -> tuple[int, int, int]:
    return _total(devices, "hit_bytes"), _total(devices, "miss_bytes"), _total(devices, "bypass_bytes")


def _total(devices: list[Json], key: str) -> int:
    """A server of an earlier release lacks some keys."""
    return sum(each.get(key, 0) for each in devices)


def _mean(devices: list[Json], kind: str) -> float | None:
    count = _total(devices, f"{kind}s")
    return _total(devices, f"{kind}_seconds") / count if count >= _LEAST_TIMED_READS else None
