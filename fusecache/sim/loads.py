"""Synthetic loads, described in fio's words."""

import difflib
import math
import random
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from fusecache.errors import FusecacheError
from fusecache.text import quoted
from fusecache.units import format_size, parse_seconds, parse_size

MOST_REQUEST_BYTES = 1 << 20
MOST_DEPTH = 1024
PATTERNS = ("read", "write", "rw", "randread", "randwrite", "randrw")
SCATTER = 2**61 - 1  # a prime, so multiplying by it permutes any smaller range


@dataclass(frozen=True)
class Load:
    """`depth` clients that each wait for one request before they send the next."""

    name: str = "load"
    pattern: str = "randread"
    request_bytes: int = 4096
    write_bytes: int | None = None  # where writes differ from reads
    depth: int = 1
    iops: float = math.inf  # of all clients together
    read_percent: int = 50  # of the mixed patterns
    offset_bytes: int = 0
    size_bytes: int | None = None  # None is up to the device's end
    zipf: float = 0.0
    flush_every: int = 0
    start_seconds: float = 0.0
    run_seconds: float = math.inf
    device: int = 0

    def requests(self, device_bytes: int, seed: int) -> Iterator[tuple[bool, int, int]]:
        """Whether to write, where and how much, without end."""
        size = device_bytes - self.offset_bytes if self.size_bytes is None else self.size_bytes
        if size < max(self.request_bytes, self.write_bytes or 0) or self.offset_bytes + size > device_bytes:
            raise FusecacheError(
                f"the range of {quoted(self.name)} must hold one request and lie inside the disk's "
                f"{format_size(device_bytes)}; change its offset or size, or --disk-size"
            )
        return self._draw(size, random.Random(seed))

    def _draw(self, size: int, dice: random.Random) -> Iterator[tuple[bool, int, int]]:
        read_percent = {"read": 100, "write": 0, "rw": self.read_percent}[self.pattern.removeprefix("rand")]
        end = 0
        while True:
            write = dice.random() * 100 >= read_percent
            length = self.write_bytes if write and self.write_bytes else self.request_bytes
            places = size // length
            if not self.pattern.startswith("rand"):
                start = end if end + length <= size else 0
            elif self.zipf:
                start = _zipf_rank(dice.random(), places, self.zipf) * SCATTER % places * length
            else:
                start = dice.randrange(places) * length
            end = start + length
            yield write, self.offset_bytes + start, length


def _zipf_rank(uniform: float, places: int, exponent: float) -> int:
    """Inverts the continuous power law, which needs no table however many places there are."""
    rise = 1 - exponent
    if abs(rise) < 1e-9:
        rank = (places + 1) ** uniform
    else:
        rank = (uniform * ((places + 1) ** rise - 1) + 1) ** (1 / rise)
    return min(int(rank), places) - 1


def _within(parse: Callable[[str], float], low: float, high: float, wanted: str) -> Callable[[str], float]:
    def checked(text: str) -> float:
        try:
            value = parse(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise FusecacheError(f"{quoted(text)} is not {wanted}")
        return value

    return checked


def _pattern(text: str) -> str:
    pattern = text.lower().replace("readwrite", "rw")
    if pattern not in PATTERNS:
        raise FusecacheError(f"{quoted(text)} is not one of {', '.join(PATTERNS)}")
    return pattern


def _exponent(text: str) -> float:
    kind, _, exponent = text.lower().partition(":")
    return {"random": 0.0, "zipf": float(exponent or "nan")}.get(kind, math.nan)


_OPTIONS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "name": ("name", str),
    "rw": ("pattern", _pattern),
    "bs": ("request_bytes", _within(parse_size, 1, MOST_REQUEST_BYTES, "a size from 1 to 1M")),
    "write_bs": ("write_bytes", _within(parse_size, 1, MOST_REQUEST_BYTES, "a size from 1 to 1M")),
    "iodepth": ("depth", _within(int, 1, MOST_DEPTH, f"a whole number from 1 to {MOST_DEPTH}")),
    "rate_iops": ("iops", _within(float, 0.001, 1e7, "a number from 0.001 to 10000000")),
    "rwmixread": ("read_percent", _within(int, 0, 100, "a whole number from 0 to 100")),
    "offset": ("offset_bytes", parse_size),
    "size": ("size_bytes", parse_size),
    "random_distribution": ("zipf", _within(_exponent, 0, 10, "random, or zipf:N with N up to 10")),
    "fsync": ("flush_every", _within(int, 0, math.inf, "a number of writes")),
    "startdelay": ("start_seconds", parse_seconds),
    "runtime": ("run_seconds", parse_seconds),
}
_ALIASES = {"readwrite": "rw", "blocksize": "bs", "depth": "iodepth", "iops": "rate_iops"}


def parse_load(description: str) -> Load:
    """From words such as `rw=randwrite bs=64k iodepth=8`, with spaces or commas between them."""
    fields: dict[str, Any] = {}
    description = re.sub(r"(bs=\w+),(?=\d)", r"\1 write_bs=", re.sub(r"\s*=\s*", "=", description))
    for word in re.findall(r"[^\s,]+", description):
        option, _, text = word.removeprefix("--").partition("=") if "=" in word else ("rw", "", word)
        option = _ALIASES.get(option.lower(), option.lower())
        if option not in _OPTIONS:
            near = difflib.get_close_matches(option, _OPTIONS, n=1)
            hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(_OPTIONS)}"
            raise FusecacheError(f"a load has no option {quoted(option)}; {hint}")
        field, parse = _OPTIONS[option]
        try:
            fields[field] = parse(text)
        except FusecacheError as error:
            raise FusecacheError(f"{option}: {error}") from None
    if "pattern" not in fields:
        raise FusecacheError("a load needs its pattern, as in 'rw=randwrite bs=64k iodepth=8'")
    return Load(**{"name": fields["pattern"], **fields})
