"""Tunables as text: what a control file prints, and what it and `--set FILE=VALUE` take."""

import difflib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from fusecache import units
from fusecache.errors import FusecacheError
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES, Tunable, Value

SHORT_NAMES = {
    short: f"writeback_rate_{short}"
    for short in ("p_term_inverse", "i_term_inverse", "fp_term_low", "fp_term_mid", "fp_term_high")
}

# Numbers whose unit decides what a suffix means: `5m` is five minutes, `4M` is 8192 sectors.
_IN_SECONDS = {"io_timeout", "writeback_delay"} | {
    name for name in (*DEVICE_TUNABLES, *POOL_TUNABLES) if name.endswith("_seconds")
}
_IN_SECTORS = {"writeback_rate", "writeback_rate_minimum", "writeback_rate_maximum", "cache_priority_rescale"}
_IN_PERCENT = {"writeback_percent", "cutoff_writeback", "cutoff_writeback_sync"}


def show_value(tunable: Tunable, value: Value) -> str:
    """The value in bcache's format, without the newline."""
    if tunable.kind == "choice":
        return " ".join(f"[{choice}]" if choice == value else choice for choice in tunable.choices)
    if tunable.choices and (value in tunable.choices or not value):
        return str(value)
    if tunable.kind == "size":
        return units.human(int(value))
    if tunable.kind == "rate":
        return units.human(int(value) * units.SECTOR_BYTES)
    return str(value)


def allowed(name: str, tunable: Tunable) -> str:
    """What the tunable takes, for error messages and the manual."""
    span = f"from {tunable.low} to {tunable.high}"
    if tunable.kind == "choice":
        return f"{', '.join(tunable.choices[:-1])} or {tunable.choices[-1]}"
    if tunable.kind == "switch":
        return "1, 0, on or off"
    if tunable.kind == "text":
        return f"one line of printable text, at most {tunable.high} bytes"
    if tunable.kind == "size":
        words = "".join(f"{choice}, or " for choice in tunable.choices)
        return f"{words}a size such as 512k or 4M, up to {units.format_size(tunable.high)}"
    if name in _IN_SECTORS:
        return f"sectors {span}, or bytes with a suffix such as 4M"
    return f"{'whole seconds' if name in _IN_SECONDS else 'a whole number'} {span}"


def parse_value(name: str, tunable: Tunable, text: str) -> tuple[Value, str | None]:
    """The value that the text means, and a note for the log if it had to be clamped into its range."""
    try:
        value = _interpret(name, tunable, units.trimmed(text))
    except FusecacheError:
        value = None
    if value is None:
        raise FusecacheError(f"{quoted(units.trimmed(text))} is not valid; give {allowed(name, tunable)}")
    if isinstance(value, str) or tunable.allows(value):
        return value, None
    clamped = min(max(value, tunable.low), tunable.high)
    return clamped, f"{quoted(units.trimmed(text))} is out of range; using {clamped}"


def _interpret(name: str, tunable: Tunable, text: str) -> Value | None:
    if tunable.kind == "text":
        return text if text.isprintable() and tunable.allows(text) else None
    if tunable.kind == "choice":
        return _choice(tunable, text.lower())
    if text.lower() in tunable.choices:
        return text.lower()
    if tunable.choices and text.isalpha():
        return tunable.default if text.lower() != "none" and units.parse_switch(text) else 0
    if tunable.kind == "switch":
        return int(units.parse_switch(text))
    if name in _IN_SECONDS:
        seconds = units.parse_seconds(text)
        return int(seconds) if seconds.is_integer() else None
    if name in _IN_SECTORS:
        text = re.sub(r"\s*/\s*s(ec)?$", "", text, flags=re.I)
    return _amount(name, text.removesuffix("%") if name in _IN_PERCENT else text)


def _choice(tunable: Tunable, text: str) -> str | None:
    for choice in tunable.choices:
        as_printed = (show_value(tunable, choice), f"[{choice}]")
        if text in as_printed or re.sub("[-_ ]", "", text) == choice:
            return choice
    return None


def _amount(name: str, text: str) -> int | None:
    quantity = units.split_quantity(text)
    unit = units.size_unit(quantity[1]) if quantity else None
    if quantity is None or unit is None or (unit == 1 and quantity[0].denominator != 1):
        return None
    # bcache's format truncates, so round up to its last step: then `2.3M` reads back as 2.3M, not 2.2M.
    step = max(unit // 1024, 1)
    amount = math.ceil(quantity[0] * unit / step) * step
    return -(-amount // units.SECTOR_BYTES) if name in _IN_SECTORS and quantity[1] else amount


def parse_mode(text: str) -> str:
    """The cache mode that `--mode` names, in any letter case."""
    return str(parse_value("cache_mode", DEVICE_TUNABLES["cache_mode"], text)[0])


@dataclass
class Assignments:
    """Values by the tunables' long names. `notes` say what was clamped; show or log them."""

    device: dict[str, Value] = field(default_factory=dict)
    pool: dict[str, Value] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def parse_assignments(assignments: Iterable[str]) -> Assignments:
    """Read `--set FILE=VALUE` options. `label` is the devices'; the pool's own is `pool/label`."""
    result = Assignments()
    for assignment in assignments:
        file, equals, text = assignment.partition("=")
        if not equals:
            raise FusecacheError(
                f"--set takes FILE=VALUE, such as writeback_percent=20, not {quoted(assignment)}"
            )
        name, of_pool = _find_tunable(file)
        tunables, values = (POOL_TUNABLES, result.pool) if of_pool else (DEVICE_TUNABLES, result.device)
        try:
            values[name], note = parse_value(name, tunables[name], text)
        except FusecacheError as error:
            raise FusecacheError(f"--set {name}: {error}") from None
        if note:
            result.notes.append(f"--set {name}: {note}")
    return result


def _find_tunable(file: str) -> tuple[str, bool]:
    """The long name, and whether it is the pool's."""
    spelt = file.strip().lower().replace("-", "_")
    name = spelt.removeprefix("pool/").removeprefix("internal/")
    if name == spelt and SHORT_NAMES.get(name, name) in DEVICE_TUNABLES:
        return SHORT_NAMES.get(name, name), False
    if name in POOL_TUNABLES:
        return name, True
    names = [*DEVICE_TUNABLES, *SHORT_NAMES, *POOL_TUNABLES]
    near = difflib.get_close_matches(name.rpartition("/")[2], names, n=1, cutoff=0.5)
    hint = f"did you mean {near[0]}?" if near else "docs/control-files.md lists them"
    raise FusecacheError(f"--set: there is no tunable {quoted(file)}; {hint}")
