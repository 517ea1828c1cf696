"""Users' names and paths, as systemd and udev must be given them to take them for mere text."""

import hashlib
import os
import re

from fusecache.errors import FusecacheError
from fusecache.text import printable, quoted

MOST_UNIT_BYTES = 250  # of 255, so that its folder for drop-ins can be named too
MOST_SLUG_CHARACTERS = 60


def slug(path: str) -> str:
    """A name that needs no quoting anywhere: /mnt/fc is mnt-fc. No two paths share one."""
    plain = re.sub(r"[^A-Za-z0-9_./]", "_", path).strip("/").replace("/", "-")
    if re.fullmatch(r"[A-Za-z0-9_./]+", path) and len(plain) <= MOST_SLUG_CHARACTERS:
        return plain
    return f"{plain[-MOST_SLUG_CHARACTERS:]}--{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"


def unit_of(path: str, kind: str) -> str:
    """As `systemd-escape --path --suffix=KIND`."""
    escaped = re.sub(rb"^\.|[^A-Za-z0-9:_./]", _in_hex, os.fsencode(path.strip("/")))
    name = f"{escaped.decode().replace('/', '-') or '-'}.{kind}"
    if len(name) > MOST_UNIT_BYTES:
        raise FusecacheError(f"{quoted(path)} is too long for the name of a systemd unit; use a shorter path")
    return name


def _in_hex(match: re.Match[bytes]) -> bytes:
    return b"\\x%02x" % match[0][0]


def word(text: str) -> str:
    """One word of a setting that is split at spaces, such as Environment=."""
    if re.fullmatch(r"[A-Za-z0-9_./:=,+@-]+", text):
        return text
    escaped = re.sub(rb'[^ -~]|["\\]', _in_hex, os.fsencode(text)).decode()
    return '"' + escaped.replace("%", "%%") + '"'


def command(*words: str) -> str:
    return " ".join(word(each).replace("$", "$$") for each in words)


def value(text: str) -> str:
    """The whole of a setting such as Where=, which knows neither quotes nor escapes."""
    if not text.isprintable() or text != text.strip() or text.endswith("\\"):
        raise FusecacheError(
            f"systemd cannot be given {quoted(text)}; use printable text that ends in no space or backslash"
        )
    return text.replace("%", "%%")


def remark(text: str) -> str:
    """For a comment, where a backslash at the end would join the next line."""
    return re.sub(r"\\$", r"\\x5c", printable(text))


def pattern(text: str) -> str:
    """What udev matches with this text. Nothing escapes its `|`, so that is given by its two neighbours."""
    special = {"*": "[*]", "?": "[?]", "[": "[[]", "\\": r"[\\]", "|": "[{-}]", '"': r"\""}
    return "".join(special.get(char, char) if char.isprintable() else "*" for char in text)


def assigned(text: str) -> str:
    """What udev assigns as it is."""
    return text.replace("%", "%%").replace("$", "$$").replace('"', r"\"")
