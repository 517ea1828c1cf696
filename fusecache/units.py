"""Sizes, counts and times as people type them, and as people and bcache's clients read them.

Every size suffix is binary: `20 GB` and `20GiB` are the same.
"""

import math
import re
from fractions import Fraction

from fusecache.errors import FusecacheError
from fusecache.text import quoted

SECTOR_BYTES = 512

_LETTERS = "kmgtpezy"
_SIZE_UNITS = {"": 1, "b": 1, "byte": 1, "bytes": 1} | {
    letter + tail: 1024**power
    for power, letter in enumerate(_LETTERS, start=1)
    for tail in ("", "b", "i", "ib")
}
_TIME_WORDS = {
    Fraction(1, 1_000_000): "us µs usec",
    Fraction(1, 1000): "ms msec",
    Fraction(1): "s sec secs second seconds",
    Fraction(60): "m min mins minute minutes",
    Fraction(3600): "h hr hrs hour hours",
    Fraction(86400): "d day days",
}
_TIME_UNITS = {word: seconds for seconds, words in _TIME_WORDS.items() for word in words.split()}
_SWITCHES = {
    **dict.fromkeys(("on", "yes", "y", "true", "enable", "enabled"), True),
    **dict.fromkeys(("off", "no", "n", "false", "disable", "disabled"), False),
}

_QUANTITY = re.compile(r"\+?([0-9]{1,100}(?:\.[0-9]{0,100})?|\.[0-9]{1,100})\s*([^0-9]*)")
# Only without a unit: in `1,500G` the comma may be a decimal one.
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,_][0-9]{3})+")


def trimmed(text: str) -> str:
    """Without what editors and shells put around a value: spaces, CRLF, a byte order mark, a final NUL."""
    return text.removeprefix("\ufeff").removesuffix("\0").strip()


def split_quantity(text: str) -> tuple[Fraction, str] | None:
    """An unsigned decimal number and the unit after it, in lower case; None if the text is no such thing."""
    text = trimmed(text).lower()
    if _GROUPED.fullmatch(text):
        text = re.sub("[,_]", "", text)
    match = _QUANTITY.fullmatch(text)
    return (Fraction(match[1]), match[2]) if match else None


def size_unit(suffix: str) -> int | None:
    """The bytes in one `k`, `mib`, `gb` and so on."""
    return _SIZE_UNITS.get(suffix)


def parse_size(text: str) -> int:
    """Bytes, from `4096`, `512k`, `1.5G`, `20GiB` or `20 GB`."""
    quantity = split_quantity(text)
    unit = size_unit(quantity[1]) if quantity else None
    if quantity is None or unit is None or (unit == 1 and quantity[0].denominator != 1):
        raise FusecacheError(
            f"{quoted(text)} is not a size; give bytes, or a number such as 512k, 4M or 1.5G"
        )
    return math.ceil(quantity[0] * unit)


def parse_seconds(text: str) -> float:
    """Seconds, from `30`, `0.5`, `5ms`, `90s`, `10 min` or `2h`."""
    quantity = split_quantity(text)
    unit = _TIME_UNITS.get(quantity[1] or "s") if quantity else None
    if quantity is None or unit is None:
        raise FusecacheError(f"{quoted(text)} is not a time; give seconds, or a number such as 90s, 5m or 2h")
    return float(quantity[0] * unit)


def parse_switch(text: str) -> bool:
    """`on`, `off` and their like, or a number, of which all but 0 mean on."""
    word = trimmed(text).lower()
    if word in _SWITCHES:
        return _SWITCHES[word]
    quantity = split_quantity(word)
    if quantity is None or quantity[1] or quantity[0].denominator != 1:
        raise FusecacheError(f"{quoted(text)} is not a switch; give 1, 0, on or off")
    return quantity[0] != 0


def parse_range(text: str) -> tuple[int, int | None]:
    """Start and length in bytes, from `START:LENGTH`. A length left out is None: up to the end."""
    start, colon, length = (part.strip() for part in trimmed(text).partition(":"))
    refusal = FusecacheError(f"{quoted(text)} is not a range; give START:LENGTH, such as 0:1G or 512M:64M")
    if not colon:
        raise refusal
    try:
        return parse_size(start) if start else 0, parse_size(length) if length else None
    except FusecacheError:
        raise refusal from None


def human(size_bytes: int) -> str:
    """bcache's text for a byte count: `0.0k`, `512.0k`, `0.9M`. It is truncated, never rounded."""
    whole, power = abs(size_bytes), 0
    while True:
        whole, rest = divmod(whole, 1024)
        if whole < 1000 or power == len(_LETTERS) - 1:
            return f"{'-' if size_bytes < 0 else ''}{whole}.{rest * 10 // 1024}{'kMGTPEZY'[power]}"
        power += 1


def format_size(size_bytes: float) -> str:
    """A byte count for a sentence or a table: `512 B`, `4 KiB`, `1.5 GiB`."""
    amount, power = float(size_bytes), 0
    while abs(amount) >= 1023.95 and power < len(_LETTERS):
        amount, power = amount / 1024, power + 1
    if power == 0:
        return f"{amount:.0f} B"
    return f"{f'{amount:.1f}'.removesuffix('.0')} {_LETTERS[power - 1].upper()}iB"


def format_range(start: int, length: int) -> str:
    """`START:LENGTH`, exact, in the form that `parse_range` takes."""
    return f"{_exact(start)}:{_exact(length)}"


def _exact(size_bytes: int) -> str:
    for power in (4, 3, 2, 1):
        if size_bytes and size_bytes % 1024**power == 0:
            return f"{size_bytes // 1024**power}{'kMGT'[power - 1]}"
    return str(size_bytes)


def format_duration(seconds: float) -> str:
    """A span of time, to the precision that a person cares about: `250 ms`, `45 s`, `12 min`, `3.5 h`."""
    if 0 < seconds < 0.001:
        return f"{seconds * 1e6:.0f} us"
    if 0 < seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    if seconds < 172800:
        return f"{f'{seconds / 3600:.1f}'.removesuffix('.0')} h"
    return f"{seconds / 86400:.0f} days"
