"""What was written to a control file that is not a tunable, and what it asks for."""

import contextlib
import os
import re
import shlex
from dataclasses import dataclass
from typing import NamedTuple

from fusecache import units
from fusecache.devices.uri import NbdUri, is_uri
from fusecache.errors import FusecacheError
from fusecache.text import quoted
from fusecache.values import parse_mode

_URI = r"[a-zA-Z][a-zA-Z0-9+.-]*://"
_PLAINLY_A_LOCATION = rf"(?:\.{{0,2}}/|{_URI})"
_TAG = re.compile(r"(?:^|\s)tag=([\w.-]{1,64})$", re.ASCII)


def default_name(location: str) -> str:
    """The name of an image that was given none: the base name of its path, export, socket or host."""
    if is_uri(location):
        uri = NbdUri(location)
        location = uri.export.strip("/") or uri.parameters.get("socket") or uri.host
    return os.path.basename(location.rstrip("/"))


@dataclass(frozen=True, slots=True)
class Caller:
    """Who opened the file that is being written."""

    uid: int
    pid: int


class Registration(NamedTuple):
    name: str | None
    location: str
    mode: str | None


@dataclass(frozen=True, slots=True)
class Write:
    """`file` is the short path that a user would type, and `text` has no spaces around it."""

    file: str
    text: str
    caller: Caller

    @property
    def tag(self) -> str:
        """The writer's own word for the job that it starts: a last word `tag=WORD`."""
        match = _TAG.search(self.text)
        return match[1] if match else ""

    @property
    def value(self) -> str:
        """The text as its writer thinks of it: without a tag, and without quotes around its words."""
        text = _TAG.sub("", self.text).strip()
        with contextlib.suppress(FusecacheError):
            return " ".join(self._quoted_words()) or text
        return text

    @property
    def discards_dirty_data(self) -> bool:
        words = self.text.lower().replace("_", "-").split()
        return "discard-dirty-data" in words or "--discard-dirty-data" in words

    def spans(self) -> list[tuple[int, int | None]]:
        """The start and the length of each range of an image; None reaches to its end."""
        value = self.value
        if value.lower() in ("all", "1"):
            return [(0, None)]
        return [units.parse_range(each) for each in (value.split() if value.count(":") > 1 else [value])]

    def location(self) -> str:
        """The one path that the text is."""
        words = self._quoted_words() or [self.text]
        if len(words) != 1 or not words[0]:
            raise FusecacheError(f"{quoted(self.text)} is not a path; give the cache device's")
        return self._absolute(words[0])

    def registration(self) -> Registration:
        """`PATH`, `NAME PATH` or `NAME=PATH`, and then perhaps `mode=MODE`."""
        words = self._quoted_words() or self._bare_words()
        has_mode = len(words) > 1 and words[-1].lower().startswith("mode=")
        mode = parse_mode(words.pop()[len("mode=") :]) if has_mode else None
        if len(words) > 2 or not words[-1]:
            raise FusecacheError(f"{quoted(self.text)} names no device; give PATH, or NAME PATH")
        return Registration(words[0] if len(words) == 2 else None, self._absolute(words[-1]), mode)

    def _quoted_words(self) -> list[str]:
        """Text that starts with a quote is split as a shell would, so that any name and path can be given."""
        try:
            return shlex.split(self.text) if self.text.startswith(("'", '"')) else []
        except ValueError:
            raise FusecacheError(f"{quoted(self.text)} has a quote that is not closed") from None

    def _bare_words(self) -> list[str]:
        """Names and paths may hold spaces, so split where a path plainly starts, or else at the first gap."""
        text, *mode = re.split(r"\s+(?=mode=\S+$)", self.text, flags=re.I)
        if re.match(_PLAINLY_A_LOCATION, text):
            return [text, *mode]
        named = re.fullmatch(rf"([^/]*?[^/\s])(?:\s+|=)({_PLAINLY_A_LOCATION}.*)", text, re.S)
        return [*(named.groups() if named else re.split(r"\s+|=", text, maxsplit=1)), *mode]

    def _absolute(self, location: str) -> str:
        """A relative path starts where the writer stands, not where the server does."""
        if "\0" in location:
            raise FusecacheError(f"{quoted(location)} is not a path: it holds a NUL byte")
        if location.startswith("/") or re.match(_URI, location):
            return location
        try:
            directory = os.readlink(f"/proc/{self.caller.pid}/cwd")
        except OSError:
            raise FusecacheError(f"{quoted(location)} is a relative path; give an absolute one") from None
        return os.path.join(directory, location.removeprefix("./"))
