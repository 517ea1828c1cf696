"""The one way in which commands reach a running mount: by reading and writing its control files."""

import contextlib
import errno
import json
import math
import os
import time
from collections.abc import Sequence
from typing import Any

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable, quoted, shell_word
from fusecache.units import format_size
from fusecache_cli.progress import Report, progress

Json = dict[str, Any]

_LONGEST_POLL_SECONDS = 0.2
_MOST_REASONS = 3


class Client:
    """A running mount. Files are named by their path below MNT/control, such as `data/cache_mode`."""

    def __init__(self, mountpoint: str | os.PathLike[str]) -> None:
        self.mountpoint = os.path.abspath(mountpoint)
        try:
            os.stat(self._path("register_dev"))
        except OSError as error:
            raise self._unreachable(error) from None

    def read(self, file: str) -> str:
        """The file's text, without its last newline."""
        try:
            with open(self._path(file), "rb") as stream:
                return os.fsdecode(stream.read()).removesuffix("\n")
        except OSError as error:
            raise self._unreachable(error) from None

    def write(self, file: str, value: str) -> None:
        """Write a value; a refusal is raised with the mount's reason."""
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

    def run(self, title: str, file: str, words: Sequence[str] = (), timeout: float | None = None) -> None:
        """Start long work and see it through, with a progress bar. Its notes go to standard error."""
        tag = os.urandom(8).hex()  # tells our jobs from other people's
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        jobs: list[Json] = []
        try:
            with progress(printable(title)) as report:
                while not jobs:  # a server that takes over knows nothing of its forerunner's jobs
                    self.write(file, " ".join([*words, f"tag={tag}"]))
                    jobs = self._wait(tag, report, deadline)
        except KeyboardInterrupt:
            with contextlib.suppress(FusecacheError):
                self.write("pool/cancel", f"tag={tag}")
            raise
        for job in jobs:
            for note in job["notes"]:
                click.echo(printable(note), err=True)
        _raise_unless_done(jobs)

    def _wait(self, tag: str, report: Report, deadline: float) -> list[Json]:
        pause = 0.005
        while True:
            jobs = [job for job in self._records("pool/jobs") if job["tag"] == tag]
            report(sum(job["done_bytes"] for job in jobs), sum(job["total_bytes"] for job in jobs) or None)
            if all(job["state"] != "running" for job in jobs) or time.monotonic() >= deadline:
                return jobs
            time.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_POLL_SECONDS)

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
        # The mount knows us by another number if we are in another PID namespace.
        matches = [refusal for refusal in matches if refusal["pid"] == os.getpid()] or matches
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
        else:
            message = f"{printable(os.fsdecode(error.filename or where))}: {error.strerror}"
        return FusecacheError(message, error.errno or errno.EIO)


def _raise_unless_done(jobs: list[Json]) -> None:
    reasons = [_why_not_done(job) for job in jobs if job["state"] != "done"]
    if len(reasons) > _MOST_REASONS:
        reasons[_MOST_REASONS:] = [f"and {len(reasons) - _MOST_REASONS} more; see `fusecache status`"]
    if reasons:
        raise FusecacheError("\n".join(reasons), errno.EIO)


def _why_not_done(job: Json) -> str:
    subject = f"the {job['kind']} of {printable(job['device'])}"
    if job["state"] == "running":
        left = format_size(job["total_bytes"] - job["done_bytes"])
        return f"timed out: {subject} has {left} to go, and goes on; run this again to wait for it"
    return str(job["error"]) or f"{subject} was cancelled"
