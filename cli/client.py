"""The one way in which commands reach a running mount: by reading and writing its control files."""

import contextlib
import errno
import json
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import our_mount_at
from fusecache.text import printable, quoted, shell_word
from fusecache_cli.progress import Report, progress
from fusecache_cli.waiting import SILENT_SECONDS, answer_of, say

Json = dict[str, Any]
T = TypeVar("T")

_LONGEST_POLL_SECONDS = 0.2
_LEAST_PATIENCE_SECONDS = 2.0


class Client:
    """A running mount. Files are named by their path below MNT/control, such as `data/cache_mode`."""

    def __init__(self, mountpoint: str | os.PathLike[str]) -> None:
        self.mountpoint = os.path.abspath(mountpoint)
        self._deadline = math.inf
        try:
            self._ask(lambda: os.stat(self._path("register_dev")))
        except OSError as error:
            raise self._unreachable(error) from None

    def read(self, file: str) -> str:
        """The file's text, without its last newline."""
        path = Path(self._path(file))
        try:
            try:
                text = self._ask(path.read_bytes)
            except FileNotFoundError:
                # The pool's directory moves when the first cache comes or the last goes.
                text = self._ask(path.read_bytes)
        except OSError as error:
            raise self._unreachable(error) from None
        return os.fsdecode(text).removesuffix("\n")

    def write(self, file: str, value: str) -> None:
        """Write a value; a refusal is raised with the mount's reason."""
        self._ask(lambda: self._write(file, value))

    def _ask(self, call: Callable[[], T]) -> T:
        limit_seconds = max(self._deadline - time.monotonic(), _LEAST_PATIENCE_SECONDS)
        return answer_of(self.mountpoint, call, limit_seconds)

    def _write(self, file: str, value: str) -> None:
        try:
            descriptor = os.open(self._path(file), os.O_WRONLY)
        except OSError as error:
            raise self._unreachable(error) from None
        try:
            os.write(descriptor, os.fsencode(value) + b"\n")
        except OSError as error:
            raise self._refusal(file, value, error) from None
        finally:
            os.close(descriptor)

    def status(self) -> Json:
        """What `fusecache status --json` prints."""
        status: Json = json.loads(self.read("pool/status"))
        return status

    def device(self, name: str) -> Json:
        """A backing device's entry in the status."""
        return self._named(name, self.status()["devices"], "backing device")

    def member(self, name: str) -> Json:
        """A backing device's or a cache device's entry in the status."""
        status = self.status()
        return self._named(name, status["devices"] + status["caches"], "device")

    def opens(self, name: str | None = None) -> int:
        """How often an image is open, or all are. A server of an earlier release does not tell."""
        return sum(each.get("opens", 0) for each in self.status()["devices"] if name in (None, each["name"]))

    def run(self, title: str, file: str, words: Sequence[str] = (), timeout: float | None = None) -> bool:
        """Start long work and see it through, with a progress bar. Its notes go to standard error.

        Returns whether it ended in time. A time-out or Ctrl-C cancels work that can be cut short.
        """
        tag = os.urandom(8).hex()  # tells our job from other people's
        self._deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        job = None
        try:
            with progress(printable(title)) as report:
                while job is None:  # a server that takes over knows nothing of its forerunner's jobs
                    self.write(file, " ".join([*words, f"tag={tag}"]))
                    job = self._wait(tag, report)
        except KeyboardInterrupt:
            self._deadline = 0
            self._cancel(tag)
            raise
        if job["state"] == "running":
            self._cancel(tag)
        for note in job["notes"]:
            click.echo(printable(note), err=True)
        if job["state"] in ("failed", "cancelled"):
            raise FusecacheError(job["error"] or f"the {job['kind']} was cancelled", errno.EIO)
        return bool(job["state"] == "done")

    def _cancel(self, tag: str) -> None:
        with contextlib.suppress(FusecacheError):
            self.write("pool/cancel", f"tag={tag}")

    def _wait(self, tag: str, report: Report) -> Json | None:
        pause, done_bytes, explain_at, explained = 0.005, 0, time.monotonic() + SILENT_SECONDS, False
        while job := next((job for job in self._records("pool/jobs") if job["tag"] == tag), None):
            report(job["done_bytes"], job["total_bytes"] or None)
            if job["state"] != "running" or time.monotonic() >= self._deadline:
                break
            if job["done_bytes"] != done_bytes:
                done_bytes, explain_at = job["done_bytes"], time.monotonic() + SILENT_SECONDS
            elif time.monotonic() >= explain_at and not explained:
                self._explain_stall(job)
                explained = True
            time.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_POLL_SECONDS)
        return job

    def _explain_stall(self, job: Json) -> None:
        status = self.status()
        causes = [
            f"{each['name']}: {cause}"
            for each in status["devices"]
            if job["device"] in (each["name"], "pool")
            for cause in each["problems"]
        ]
        cause = next(iter(causes + status["problems"]), "it is waiting for a device")
        say(f"the {job['kind']} has made no progress for {SILENT_SECONDS:g} s; {cause}")

    def _path(self, file: str) -> str:
        return os.path.join(self.mountpoint, "control", file)

    def _records(self, file: str) -> list[Json]:
        records: list[Json] = json.loads(self.read(file))
        return records

    def _named(self, name: str, entries: list[Json], kind: str) -> Json:
        for entry in entries:
            if entry["name"] == name:
                return entry
        names = [printable(entry["name"]) for entry in entries]
        known = ", ".join(names[:8] + ["..."] * (len(names) > 8)) or "none"
        raise FusecacheError(
            f"{printable(self.mountpoint)} has no {kind} named {quoted(name)}; it has {known}", errno.ENOENT
        )

    def _refusal(self, file: str, value: str, error: OSError) -> FusecacheError:
        """`last_error` may by now be another writer's, so look for the refusal of this very write."""
        ours = (os.path.basename(file), quoted(value.strip()), error.errno)
        matches = [
            refusal
            for refusal in self._records("pool/refusals")
            if (os.path.basename(refusal["file"]), refusal["value"], refusal["errno"]) == ours
        ]
        # The mount knows the writing thread by another number if we are in another PID namespace.
        matches = [each for each in matches if each["pid"] == threading.get_native_id()] or matches
        if not matches:
            return self._unreachable(error)
        return FusecacheError(matches[-1]["reason"], error.errno or errno.EINVAL)

    def _unreachable(self, error: OSError) -> FusecacheError:
        where = printable(self.mountpoint)
        if error.errno in (errno.ENOTCONN, errno.ECONNABORTED):
            again = f"fusecache mount {shell_word(self.mountpoint)} --cache CACHE"
            message = f"the server of {where} has ended; bring it back with `{again}`"
        elif error.errno in (errno.EACCES, errno.EPERM):
            message = (
                f"no permission for {where}; run this as the user who mounted it\n"
                "With `mount --allow-other`, root may also make changes and everybody may read the status."
            )
        elif error.errno in (errno.ENOENT, errno.ENOTDIR) and not os.path.exists(self._path("register_dev")):
            message = f"{where} is not a fusecache mount; `findmnt -t fuse.fusecache` lists those that run"
            if our_mount_at(parent := os.path.dirname(os.path.realpath(self.mountpoint))):
                message = f"{where} is not a fusecache mount, but lies in one; give {printable(parent)}"
        else:
            message = f"{printable(os.fsdecode(error.filename or where))}: {error.strerror}"
        return FusecacheError(message, error.errno or errno.EIO)
