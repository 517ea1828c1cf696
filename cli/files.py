"""Finds the ranges of images that hold files and folders, for `warm` and `unpin`."""

import contextlib
import errno
import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click
from click.shell_completion import CompletionItem

from fusecache.devices.probing import attribute
from fusecache.errors import FusecacheError
from fusecache.fs import extents, mounttable
from fusecache.text import printable
from fusecache_cli.client import Client
from fusecache_cli.live import await_answer, image_at, range_words

BLOCK_BYTES = 4096
RANGES_AT_ONCE = 4096  # as many as can be pinned, so that a pin is made whole or not at all
OTHER_WAY = "name the image, and give --range"

Span = tuple[int, int | None]


class Target(NamedTuple):
    client: Client
    name: str
    batches: list[list[str]]  # of ranges, as the control files take them


class _Filesystem:
    """One that lies on an image, from `offset` on."""

    def __init__(self, mount: mounttable.Mount, image: tuple[str, str], offset: int) -> None:
        self.mount, self.image, self._offset = mount, image, offset
        self._chunks: extents.Chunks | None = None

    def extents_of(self, fd: int) -> Iterator[extents.Extent]:
        for extent in self._on_device(fd):
            yield extent._replace(start=extent.start + self._offset)

    def _on_device(self, fd: int) -> list[extents.Extent]:
        try:
            found = list(extents.extents_of(fd))
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.ENOTTY):
                raise
            found = list(extents.blocks_of(fd)) if stat.S_ISREG(os.fstat(fd).st_mode) else []
        if self.mount.kind != "btrfs":
            return found
        chunks = self._chunks = self._chunks or extents.Chunks(fd)
        if len(chunks.devices) > 1:
            raise FusecacheError(f"{printable(self.mount.path)} lies on several devices; {OTHER_WAY}")
        return [piece for extent in found for piece in chunks.on_device(extent)]


def _image_under(device: int) -> tuple[tuple[str, str], int] | None:
    """Through partitions and loop devices: the image, and where on it the block device begins."""
    folder, offset = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve(), 0
    if (folder / "partition").exists():
        folder, offset = folder.parent, int(attribute(folder, "start")) * 512
    if not (file := attribute(folder, "loop/backing_file")):
        return None
    offset += int(attribute(folder, "loop/offset"))
    if image := image_at(file):
        return image, offset
    if (
        mounttable.lies_in(file, "/dev")
        and os.path.exists(file)
        and (below := _image_under(os.stat(file).st_rdev))
    ):
        return below[0], below[1] + offset
    return None


def _filesystem_of(mount: mounttable.Mount) -> _Filesystem | None:
    place = _image_under(mounttable.block_device_of(mount))
    return _Filesystem(mount, *place) if place else None


def _mount_around(real: str) -> mounttable.Mount:
    around = [mount for mount in reversed(mounttable.mounts()) if mounttable.lies_in(real, mount.path)]
    return max(around, key=lambda mount: len(mount.path))


def _walk(top: str, filesystem: _Filesystem) -> Iterator[tuple[str, _Filesystem]]:
    """Follows no link, and enters only those other filesystems that are on images too."""
    mounts, ahead = {mount.path: mount for mount in mounttable.mounts()}, [(top, filesystem)]
    while ahead:
        path, filesystem = ahead.pop()
        yield path, filesystem
        with _reading(path), contextlib.suppress(NotADirectoryError), os.scandir(path) as entries:
            for entry in entries:
                its = _filesystem_of(mounts[entry.path]) if entry.path in mounts else filesystem
                if its and (entry.is_dir(follow_symlinks=False) or entry.is_file(follow_symlinks=False)):
                    ahead.append((entry.path, its))


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    """A file that is deleted meanwhile needs no room."""
    try:
        yield
    except FileNotFoundError:
        pass
    except OSError as error:
        way_out = "run this as root" if isinstance(error, PermissionError) else OTHER_WAY
        raise FusecacheError(
            f"cannot find where {printable(path)} lies: {error.strerror}; {way_out}", error.errno or errno.EIO
        ) from None


def _top(path: str) -> tuple[str, _Filesystem]:
    real = os.path.realpath(path)
    if not (filesystem := _filesystem_of(_mount_around(real))):
        raise FusecacheError(
            f"{printable(path)} is not a fusecache mount or image, nor in a filesystem directly on an image; "
            "`findmnt -t fuse.fusecache` lists the mounts",
            errno.ENOENT,
        )
    await_answer(filesystem.image[0])
    if not (os.path.isfile(real) or os.path.isdir(real)):
        raise FusecacheError(f"there is no file or folder at {printable(path)}", errno.ENOENT)
    return real, filesystem


def _ranges_by_image(paths: Sequence[str], unwritten_too: bool) -> dict[tuple[str, str], list[list[int]]]:
    """The start and the end of each, in whole blocks, in order and merged."""
    found: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for top in [_top(path) for path in paths]:
        for path, filesystem in _walk(*top):
            with _reading(path):
                fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
                try:
                    found[filesystem.image] += [
                        (each.start // BLOCK_BYTES, -(-(each.start + each.length) // BLOCK_BYTES))
                        for each in filesystem.extents_of(fd)
                        if each.is_written or unwritten_too
                    ]
                finally:
                    os.close(fd)
    merged: dict[tuple[str, str], list[list[int]]] = {image: [] for image in found}
    for image, runs in merged.items():
        for first, end in sorted(found[image]):
            if runs and first * BLOCK_BYTES <= runs[-1][1]:
                runs[-1][1] = max(runs[-1][1], end * BLOCK_BYTES)
            else:
                runs.append([first * BLOCK_BYTES, end * BLOCK_BYTES])
    return merged


def _of_files(
    paths: Sequence[str], unwritten_too: bool, check: Callable[[Client, int, int], None]
) -> list[Target]:
    targets = []
    for (mountpoint, name), runs in _ranges_by_image(paths, unwritten_too).items():
        client = Client(mountpoint)
        size = client.device(name)["size_bytes"]
        check(client, len(runs), sum(end - start for start, end in runs))
        words = [f"{start >> 10}k:{f'{end - start >> 10}k' if end < size else ''}" for start, end in runs]
        batches = [words[at : at + RANGES_AT_ONCE] for at in range(0, len(words), RANGES_AT_ONCE)]
        targets.append(Target(client, name, batches))
    return targets


def find_targets(
    words: Sequence[str],
    span: Span | None,
    unwritten_too: bool = True,
    check: Callable[[Client, int, int], None] = lambda client, ranges, size_bytes: None,
) -> list[Target]:
    """Of `MNT NAME`, an image's path, or files and folders. `check` may refuse what those amount to."""
    await_answer(words[0])
    image = image_at(words[0]) if len(words) == 1 else None
    real = os.path.realpath(words[0])
    if (
        mounttable.our_mount_at(real)
        or image
        or (len(words) == 2 and not _filesystem_of(_mount_around(real)))
    ):
        if not image and len(words) != 2:
            fault = "Missing argument 'NAME'" if len(words) == 1 else "Too many arguments"
            raise click.UsageError(f"{fault}. Give MNT NAME, an image's path, or files.")
        mountpoint, name = image or words
        client = Client(mountpoint)
        client.device(name)
        return [Target(client, name, [range_words(span)])]
    if span is not None:
        raise click.UsageError("--range goes with an image; a file or folder is taken whole.")
    return _of_files(words, unwritten_too, check)


def _complete(ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
    given = list(ctx.params.get("targets") or ())
    if len(given) == 1 and mounttable.our_mount_at(os.path.realpath(given[0])):
        with contextlib.suppress(FusecacheError):
            names = [device["name"] for device in Client(given[0]).status()["devices"]]
            return [CompletionItem(name) for name in names if name.startswith(incomplete)]
    return [CompletionItem(incomplete, type="file")]


targets_argument = click.argument(
    "targets", nargs=-1, required=True, metavar="(MNT NAME | PATH...)", shell_complete=_complete
)
