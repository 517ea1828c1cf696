"""NBD URIs. This module loads nothing heavy, so the command line can use it."""

import errno
import os
import re
from urllib.parse import quote, unquote

from fusecache.errors import FusecacheError

SCHEMES = ("nbd", "nbds", "nbd+unix", "nbds+unix", "nbd+vsock", "nbds+vsock")
DEFAULT_PORT = "10809"
PATH_PARAMETERS = ("socket", "tls-certificates", "tls-psk-file")

_SCHEME = re.compile(r"[a-z][a-z0-9+.-]*://", re.IGNORECASE)
_REST = re.compile(
    r"(?:(?P<user>[^/?]*|[^/?:\[]*:(?![0-9]*/)[^?]*)@)?(?P<host>[^/?]*)(?:/(?P<export>[^?]*))?(?:\?(?P<query>.*))?",
    re.DOTALL,
)
_HOST = re.compile(r"(\[[^\]]+\]|[^:\[\]]*)(?::([0-9]{0,10}))?")


def is_uri(location: str) -> bool:
    return _SCHEME.match(location) is not None


def shown(location: str) -> str:
    """A path as it is, or a URI without its user and its TLS parameters: safe for logs and status."""
    if not is_uri(location):
        return location
    try:
        return NbdUri(location).shown
    except FusecacheError:
        return location.partition("://")[0] + "://..."


class NbdUri:
    """`full` may hold credentials. It has absolute paths, so it is what to remember and to connect with."""

    def __init__(self, text: str) -> None:
        scheme, _, rest = text.strip().partition("://")
        self.scheme = scheme.lower()
        if self.scheme not in SCHEMES:
            raise _refusal(f"{self.scheme}:// is not a kind of device")
        parts = _REST.fullmatch(rest)
        address = parts and _HOST.fullmatch(parts["host"])
        if not parts or not address or "\0" in _decode(rest):
            raise _refusal("the NBD URI is malformed")
        self.host, self.port = address[1].lower(), address[2] or DEFAULT_PORT
        self.user = _decode((parts["user"] or "").partition(":")[0])
        self.export = _decode(parts["export"] or "")
        pairs = (pair.partition("=") for pair in re.split("[&;]", parts["query"] or "") if pair)
        self.parameters = {_decode(name): _decode(value) for name, _, value in pairs}
        for name in PATH_PARAMETERS:
            if self.parameters.get(name):
                self.parameters[name] = os.path.abspath(self.parameters[name])
        if self.is_unix and not self.parameters.get("socket"):
            raise _refusal("the NBD URI names no socket")
        if "+" not in self.scheme and not 0 < int(self.port) < 65536:
            raise _refusal("the NBD URI's port is out of range")

    @property
    def is_unix(self) -> bool:
        return self.scheme.endswith("+unix")

    @property
    def full(self) -> str:
        return self._compose(self.user, self.parameters)

    @property
    def shown(self) -> str:
        return self._compose("", {"socket": self.parameters["socket"]} if self.is_unix else {})

    @property
    def identity(self) -> str:
        """The same with and without TLS, and for any user."""
        return self.shown.replace("nbds", "nbd", 1) if self.scheme.startswith("nbds") else self.shown

    def without_secrets(self, message: str) -> str:
        secrets = [value for name, value in self.parameters.items() if name != "socket"]
        for secret in filter(None, [*secrets, self.user]):
            message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "...", message)
        return message

    def _compose(self, user: str, parameters: dict[str, str]) -> str:
        authority = "" if self.is_unix else f"{self.host or 'localhost'}:{int(self.port)}"
        if user:
            authority = f"{_encode(user, safe='')}@{authority}"
        query = "&".join(f"{_encode(name)}={_encode(value)}" for name, value in parameters.items())
        return f"{self.scheme}://{authority}/{_encode(self.export)}" + (f"?{query}" if query else "")


def _decode(text: str) -> str:
    return unquote(text, errors="surrogateescape")


def _encode(text: str, safe: str = "/") -> str:
    return quote(text, safe=safe, errors="surrogateescape")


def _refusal(cause: str) -> FusecacheError:
    """Never quotes the URI, which may hold a credential."""
    return FusecacheError(
        f"{cause}; write nbd://HOST[:PORT]/EXPORT, nbds://... or nbd+unix:///EXPORT?socket=PATH", errno.EINVAL
    )
