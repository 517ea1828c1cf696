"""Messages from a server to its supervisor, or from a daemon to the command that started it."""

import contextlib
import json
import socket
from typing import Any, NamedTuple

MAX_MESSAGE_BYTES = 1 << 18
MAX_TEXT = 16_000  # characters; JSON may take twelve bytes for each


class Message(NamedTuple):
    kind: str
    arguments: list[Any]
    fds: list[int]


class Channel:
    def __init__(self, end: socket.socket) -> None:
        self.socket = end

    @classmethod
    def pair(cls) -> tuple["Channel", "Channel"]:
        one, other = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        return cls(one), cls(other)

    def send(self, kind: str, *arguments: object, fd: int | None = None) -> None:
        """If the other side has gone, `receive` tells."""
        data = json.dumps([kind, [each[:MAX_TEXT] if isinstance(each, str) else each for each in arguments]])
        with contextlib.suppress(ConnectionError):
            socket.send_fds(self.socket, [data.encode()], [] if fd is None else [fd])

    def pass_on(self, message: Message) -> None:
        self.send(message.kind, *message.arguments)

    def receive(self) -> Message | None:
        """Waits for a message. None means that the other side has gone."""
        try:
            data, fds, _, _ = socket.recv_fds(self.socket, MAX_MESSAGE_BYTES, 1)
        except ConnectionResetError:  # it left a message of ours unread; its own may still be waiting
            return self.receive()
        return Message(*json.loads(data), fds) if data else None  # type: ignore[call-arg]

    def close(self) -> None:
        self.socket.close()
