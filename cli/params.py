"""The kinds of value that several commands take. A value that makes no sense is bad usage."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import click
from click.shell_completion import CompletionItem

from fusecache import units, values
from fusecache.devices.uri import NbdUri, is_uri
from fusecache.errors import FusecacheError
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, MODES, POOL_TUNABLES


class NamedDevice(NamedTuple):
    name: str | None  # None where the user gave none
    location: str  # an absolute path, or a URI


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value that `parse` makes from text. Tab offers `words`, or file names if there are `files`."""

    def __init__(
        self, name: str, parse: Callable[[str], Any], *, words: Sequence[str] = (), files: bool = False
    ) -> None:
        self.name, self.parse, self.words, self.files = name, parse, words, files

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self.parse(value)
        except FusecacheError as error:
            self.fail(str(error), param, ctx)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        if self.files:
            return [CompletionItem(incomplete, type="file")]
        return [CompletionItem(word) for word in self.words if word.startswith(incomplete)]


def parse_location(text: str) -> str:
    if not text:
        raise FusecacheError("the path is empty")
    if is_uri(text):
        return NbdUri(text).full  # the server has another working directory, so its paths become absolute
    # Links stay as they are: /dev/disk/by-id/... survives a reboot, and what it points to may not.
    path = os.path.expanduser(text)
    if ".." in path.split("/"):  # ".." after a link does not undo the link
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)


def parse_backing(text: str) -> NamedDevice:
    name, equals, location = text.partition("=")
    # Paths and URIs may hold "=" too, but a name never holds "/".
    if not equals or "/" in name or (os.path.exists(text) and not os.path.exists(location)):
        return NamedDevice(None, parse_location(text))
    if not name:
        raise FusecacheError("the name before '=' is empty; write NAME=DEVICE, or DEVICE alone")
    return NamedDevice(name, parse_location(location))


def parse_setting(text: str) -> tuple[str, str]:
    file, equals, value = text.partition("=")
    if not equals or not file.strip():
        raise FusecacheError(f"{quoted(text)} is not FILE=VALUE, as in writeback_percent=20")
    return file.strip(), value


SIZE = Parsed("size", units.parse_size)
SECONDS = Parsed("seconds", units.parse_seconds)
RANGE = Parsed("start:length", units.parse_range)
MODE = Parsed("mode", values.parse_mode, words=MODES)
LOCATION = Parsed("device", parse_location, files=True)
BACKING = Parsed("[name=]device", parse_backing, files=True)
SETTING = Parsed("file=value", parse_setting, words=sorted({*DEVICE_TUNABLES, *POOL_TUNABLES}))


discard_of_option = click.option(
    "--discard-dirty-data-of",
    "discard_of",
    multiple=True,
    metavar="NAME",
    help="Give up this image's dirty data where it cannot go home. Repeats.",
)


def ways_out(command: Callable[..., None]) -> Callable[..., None]:
    """The options of the commands that start a pool, each named by the refusal that calls for it."""
    options = (
        click.option(
            "--without", multiple=True, metavar="cacheN", help="Go on without this lost cache device."
        ),
        click.option(
            "--trust-backing",
            "trust",
            multiple=True,
            metavar="NAME",
            help="Accept a device that looks changed.",
        ),
        click.option(
            "--roll-back",
            multiple=True,
            metavar="NAME",
            help="Go back to the data of an older copy of the cache.",
        ),
        discard_of_option,
        click.option(
            "--discard-dirty-data",
            "discard_dirty",
            is_flag=True,
            help="Give up dirty data that cannot be read, and that of the one image in trouble.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command
