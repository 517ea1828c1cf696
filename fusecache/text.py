"""Users' text (names, labels, paths, values), made safe to show in terminals, logs and files."""

import re
import shlex

_NAMED_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
_URI_USER = re.compile(r"(?<=://)[^/?\s]*@|(?<=://)[^/?:@\s]*:(?!\d*(?:[/?]|$))[^@\s]*@")
_URI_SECRET = re.compile(r"([?&;](?:tls-)?(?:user|pass|secret|token|key|psk)[\w-]*=)[^&;\s'\"]*", re.I)


def printable(text: str) -> str:
    """One line that a terminal shows as it is: control codes and undecodable bytes are spelt out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    code = ord(char)
    if 0xDC80 <= code <= 0xDCFF:  # a byte of a file name that is not UTF-8
        return f"\\x{code - 0xDC00:02x}"
    if code < 0x100:
        return _NAMED_ESCAPES.get(char, f"\\x{code:02x}")
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"


def printable_lines(text: str) -> str:
    """Like `printable`, for a message of ours that has several lines."""
    return "\n".join(printable(line) for line in text.split("\n"))


def redacted(text: str) -> str:
    """The text without the user names, passwords and keys of the URIs in it."""
    if "://" not in text:
        return text
    return _URI_SECRET.sub(r"\1...", _URI_USER.sub("", text))


def quoted(text: str, limit: int = 80) -> str:
    """What a user typed, in quotes, for an error message."""
    text = redacted(text)
    return f"'{printable(text[:limit])}{'...' if len(text) > limit else ''}'"


def shell_word(text: str) -> str:
    """The text as one word of a command that a message suggests, safe to paste into a shell."""
    if text.isprintable():
        return shlex.quote(text)
    raw = text.encode(errors="surrogateescape")
    return "$'" + "".join(chr(b) if 32 <= b < 127 and b not in b"'\\" else f"\\x{b:02x}" for b in raw) + "'"


def counted(count: int, noun: str) -> str:
    """`1 range`, `3 ranges`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
