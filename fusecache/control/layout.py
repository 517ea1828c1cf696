"""Where each table appears: the directories and links of a tree shaped like /sys."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from fusecache.control import files
from fusecache.control.context import Context
from fusecache.control.declare import File, Folder, Link, Table, always

_EMPTY: Table[None] = Table()
# The pool's directory while there is no cache, and so no UUID. Monitors take all in fs/bcache for a pool.
_UNCACHED = "uncached"


@dataclass(frozen=True, slots=True)
class Bound:
    """A declared file, and what it is about."""

    file: File[Any]
    subject: object


@dataclass(frozen=True, slots=True)
class Directory:
    """A table's entries, and `members` that come and go with the devices. A `str` is a link's target."""

    table: Table[Any] = _EMPTY
    subject: object = None
    members: dict[str, "Directory | str"] = field(default_factory=dict)

    def find(self, context: Context, name: str) -> "Entry | None":
        declared = self.table.entries.get(name)
        if declared is None:
            return self.members.get(name)
        if not declared.present(context, self.subject):
            return None
        if isinstance(declared, Link):
            return declared.target(context, self.subject)
        if isinstance(declared, Folder):
            return Directory(declared.table, self.subject)
        return Bound(declared, self.subject)

    def always_has(self, name: str) -> bool:
        declared = self.table.entries.get(name)
        return declared is not None and declared.present is always

    def entries(self, context: Context) -> Iterator[tuple[str, "Entry"]]:
        for name in sorted({*self.table.entries, *self.members}):
            if (entry := self.find(context, name)) is not None:
                yield name, entry


Entry = Directory | Bound | str


class Layout:
    """The root, built anew only when a device has come or gone, so that a look-up costs the same with 256."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._shape: object = None
        self._root = Directory()

    @property
    def root(self) -> Directory:
        pool = self._context.pool
        images = list(pool.images.values())
        shape = (pool.uuid, images, [image.volume.index for image in images], list(pool.caches))
        if shape != self._shape:
            self._shape, self._root = shape, self._build()
        return self._root

    def _build(self) -> Directory:
        pool = self._context.pool
        root, block, members = Directory(files.ROOT), Directory(), Directory(files.POOL)
        for image in pool.images.values():
            block.members[image.name] = Directory(files.BACKING_DISK, image)
            block.members[f"bcache{image.number}"] = Directory(files.EXPORTED_DISK, image)
            root.members[image.name] = f"block/{image.name}/bcache"
            if image.store:
                members.members[f"bdev{image.number}"] = f"../../../block/{image.name}/bcache"
        for cache in pool.caches:
            block.members[cache.name] = Directory(files.CACHE_DISK, cache)
            root.members[cache.name] = f"block/{cache.name}/bcache"
            members.members[cache.name] = f"../../../block/{cache.name}/bcache"
        pools = Directory(files.FS_BCACHE)
        fs = Directory(members={"bcache": pools})
        if pool.uuid:
            pools.members[pool.uuid] = members
        else:
            fs.members[_UNCACHED] = members
        root.members.update(
            block=block, fs=fs, pool=f"fs/bcache/{pool.uuid}" if pool.uuid else f"fs/{_UNCACHED}"
        )
        return root


def short_path(path: tuple[str, ...]) -> str:
    """The way to a file that a user would type: `data/cache_mode` for `block/data/bcache/cache_mode`."""
    match path:
        case ("block", name, "bcache", *rest):
            return "/".join((name, *rest))
        case ("fs", "bcache", _, first, *rest) | ("fs", "uncached", first, *rest):
            return "/".join(("pool", first, *rest))
    return "/".join(path)
