"""What the catalogue remembers of each cache device: whether it is trimmed, and how often it has failed.

These are among the pool's settings, which every release keeps whether it knows them or not.
"""

from collections.abc import Iterable

from fusecache.store.cache import Cache
from fusecache.store.catalogue import Catalogue

KINDS = ("discard", "bad_blocks", "failed_writes")


def _key(cache: Cache, kind: str) -> str:
    return f"{kind}@{cache.member.token}"


def recall(catalogue: Catalogue, cache: Cache, kind: str) -> int:
    value = catalogue.settings.get(_key(cache, kind), 0)
    return value if isinstance(value, int) else 0


def note(catalogue: Catalogue, cache: Cache, kind: str, value: int) -> None:
    if value != recall(catalogue, cache, kind):
        catalogue.set_setting(_key(cache, kind), value)


def note_faults(catalogue: Catalogue, cache: Cache) -> None:
    """Adds those since the last call."""
    for kind, count in (("bad_blocks", cache.bad_reads), ("failed_writes", cache.device.failed_writes)):
        note(catalogue, cache, kind, recall(catalogue, cache, kind) + count - cache.noted.get(kind, 0))
        cache.noted[kind] = count


def forget_departed(catalogue: Catalogue, caches: Iterable[Cache]) -> None:
    kept = {_key(cache, kind) for cache in caches for kind in KINDS}
    for key in [key for key in catalogue.settings if key.partition("@")[0] in KINDS and key not in kept]:
        del catalogue.settings[key]


def faults_of(catalogue: Catalogue, cache: Cache) -> str:
    """In words; empty if there are none."""
    blocks, writes = recall(catalogue, cache, "bad_blocks"), recall(catalogue, cache, "failed_writes")
    texts = ((blocks, f"given {blocks} damaged or unreadable blocks"), (writes, f"refused {writes} writes"))
    return " and ".join(text for count, text in texts if count)
