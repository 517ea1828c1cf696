"""No command waits in silence: after a few seconds it says for what."""

import errno
import math
import threading
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable

T = TypeVar("T")

SILENT_SECONDS = 5.0


def say(news: str) -> None:
    click.echo(f"fusecache: {printable(news)}", err=True)


def answer_of(mountpoint: str, call: Callable[[], T], limit_seconds: float = math.inf) -> T:
    """Makes a call that needs a mount's server. It gets a thread, as not even Ctrl-C ends such a call."""
    future = futures.Future[T]()

    def make_call() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=make_call, daemon=True).start()
    if not futures.wait([future], min(SILENT_SECONDS, limit_seconds)).done and limit_seconds > SILENT_SECONDS:
        say(f"waiting for the server of {mountpoint} to answer")
        futures.wait([future], min(limit_seconds - SILENT_SECONDS, threading.TIMEOUT_MAX))
    if not future.done():
        raise FusecacheError(
            f"the server of {printable(mountpoint)} does not answer. It may be restarting: try again\n"
            "If `ps -o pid,stat -C fusecache-serve` shows it as stopped (T), send it SIGCONT.",
            errno.ETIMEDOUT,
        )
    return future.result()
