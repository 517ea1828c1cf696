"""Turns any string of bytes into damage to a pool's metadata, 16 bytes for each blow.

The layouts are those of docs/format.md, restated here so that a blow can make a checksum valid again.
"""

import contextlib
import json
import struct
import zlib

from fusecache.store.checksum import checksum

BLOW = struct.Struct("<BBHHH8s")  # kind, which copies, three choices, and a value
PAGE = 4096
SUPERBLOCKS, SUPERBLOCK_BYTES, MARK = (0, 32 << 10), 28 << 10, 60 << 10
SUPERBLOCK_HEAD = struct.Struct("<16sQIIQQ")
PAGE_HEAD = struct.Struct("<QQQQQIHBB")
PAGE_FIELDS = ((8, 8), (16, 8), (24, 8), (32, 8), (40, 4), (44, 2), (46, 1), (47, 1))
CATALOGUE_PAGE = 3

EDGES = sorted(
    {
        (1 << power) + step
        for power in (0, 1, 4, 8, 9, 12, 14, 16, 20, 24, 31, 32, 40, 52, 62, 63)
        for step in (-1, 0, 1)
    }
)
WORDS = (
    "",
    "live",
    "joining",
    "failed",
    "lost",
    "one",
    "two",
    "control",
    "../x",
    "\0",
    "\ud800",
    "é" * 300,
    "YzA=",
    "AA==",
    "b25l",
    "bmJkOi8vWw==",
)
ODDITIES = (None, True, False, -1, 0.5, 1 << 70, [], {}, [[5, 2]], [[0, 1 << 39]], [[0, 9], [3, 4]])
SPARE_KEYS = (
    "attached",
    "sector_bytes",
    "modified_ns",
    "adopts",
    "pins",
    "unmarked",
    "marked",
    "cutoff_writeback",
    "cutoff_writeback_sync",
    "cache_replacement_policy",
    "io_timeout",
    "label",
    "7",
    "255",
)


def _number(old, value):
    """Near the old one, at an edge, or anywhere."""
    how, rest = value[0] % 4, int.from_bytes(value[1:], "little")
    return (old + rest % 9 - 4, old ^ 1 << rest % 64, EDGES[rest % len(EDGES)], rest % 300)[how]


def _places(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from _places(tree[key])


def _edit_json(text, where, how, value):
    tree = json.loads(text)
    places = [
        (parent, key)
        for parent, key in _places(tree)
        if not (isinstance(parent, dict) and len(parent) > 12 and key != "0")
    ]
    places = places if "backings" in tree else list(_places(tree))
    parent, key = places[where % len(places)]
    old, how = parent[key], how % 12
    if how == 0:
        del parent[key]
    elif how == 1:
        parent[key] = ODDITIES[value[0] % len(ODDITIES)]
    elif how == 2 and isinstance(parent, list):
        parent.append(old)
    elif how < 5 and isinstance(parent, dict):
        parent[SPARE_KEYS[value[1] % len(SPARE_KEYS)]] = (
            old,
            _number(0, value),
            ODDITIES[value[2] % len(ODDITIES)],
        )[how - 2]
    elif isinstance(old, int):
        parent[key] = _number(old, value)
    else:
        parent[key] = WORDS[value[0] % len(WORDS)]
    return json.dumps(tree).encode()


def _some(items, copies):
    """Mostly all of them, as only that gets past the redundancy."""
    return items if copies % 4 else [items[copies // 4 % len(items)]]


class Vandal:
    """Without `reseal` it does what rot does, and leaves every checksum as it was."""

    def __init__(self, specimen, reseal):
        self.specimen, self.reseal = specimen, reseal
        self.devices, self.hit_mark = specimen.copies(), False
        self.caches = [self.devices[name] for name in specimen.caches]
        self._head, self._catalogue = specimen.pages.stop, zlib.decompress(specimen.catalogue)

    def strike(self, data):
        kinds = (
            self.superblock_bytes,
            self.page_head,
            self.page_payload,
            self.page_payload,
            self.mark,
            self.any_block,
        )
        if self.reseal:
            kinds += (
                (self.superblock_field,) * 3
                + (self.catalogue_field,) * 4
                + (self.catalogue_bytes, self.truncate)
            )
        for kind, *choices in BLOW.iter_unpack(data[: len(data) // BLOW.size * BLOW.size]):
            # An earlier blow may have left nothing that this one can make sense of.
            with contextlib.suppress(ValueError, ZeroDivisionError, TypeError):
                kinds[kind % len(kinds)](*choices)
        before = self.specimen.devices
        self.hit_mark = any(
            each.peek(MARK, 16) != before[each.location].peek(MARK, 16) for each in self.caches
        )

    def _superblocks(self, copies, edit):
        for device, offset in _some(
            [(device, offset) for device in self.caches for offset in SUPERBLOCKS], copies
        ):
            raw = bytearray(device.peek(offset, SUPERBLOCK_BYTES))
            edit(raw, SUPERBLOCK_HEAD.unpack_from(raw)[3])
            if self.reseal:
                end = SUPERBLOCK_HEAD.size + SUPERBLOCK_HEAD.unpack_from(raw)[3]
                struct.pack_into("<Q", raw, 16, checksum(raw[24:end]))
            device.poke(offset, raw[:SUPERBLOCK_BYTES])

    def superblock_bytes(self, copies, where, how, _, value):
        def edit(raw, length):
            raw[where % min(SUPERBLOCK_HEAD.size + length * (how % 2), SUPERBLOCK_BYTES)] ^= value[0] or 1

        self._superblocks(copies, edit)

    def superblock_field(self, copies, where, how, _, value):
        def edit(raw, length):
            body = _edit_json(raw[SUPERBLOCK_HEAD.size :][:length], where, how, value)
            raw[SUPERBLOCK_HEAD.size : SUPERBLOCK_HEAD.size + len(body)] = body
            struct.pack_into("<I", raw, 28, len(body))

        self._superblocks(copies, edit)

    def _page(self, copies, number, edit):
        for name, offset, pages in _some(self.specimen.rings, copies):
            place = offset + number % pages * PAGE
            raw = bytearray(self.devices[name].peek(place, PAGE))
            edit(raw)
            if self.reseal:
                struct.pack_into("<Q", raw, 0, checksum(raw[8:], self.specimen.seed))
            self.devices[name].poke(place, raw)

    def _page_number(self, choice):
        return self.specimen.pages[choice % len(self.specimen.pages)]

    @staticmethod
    def _edit_number(raw, at, size, value):
        new = _number(int.from_bytes(raw[at : at + size], "little"), value)
        raw[at : at + size] = (new % (1 << 8 * size)).to_bytes(size, "little")

    def page_head(self, copies, page, field, _, value):
        place = PAGE_FIELDS[field % len(PAGE_FIELDS)]
        self._page(copies, self._page_number(page), lambda raw: self._edit_number(raw, *place, value))

    def page_payload(self, copies, page, where, how, value):
        def edit(raw):
            length = min(PAGE_HEAD.unpack_from(raw)[6], PAGE - PAGE_HEAD.size)
            used = [
                at for at in range(PAGE_HEAD.size, PAGE_HEAD.size + length - 7, 8) if any(raw[at : at + 8])
            ]
            at, other = used[where % len(used)], used[how // 4 % len(used)]
            if how % 4 == 0:
                raw[at : at + 8] = raw[other : other + 8]
            else:
                self._edit_number(raw, at, 4 if how % 4 == 1 else 8, value)

        self._page(copies, self._page_number(page), edit)

    def _append_update(self, packed):
        """As one more batch, after the last."""
        name, offset, pages = self.specimen.rings[0]
        sweep = PAGE_HEAD.unpack_from(
            self.devices[name].peek(offset + (self._head - 1) % pages * PAGE, PAGE)
        )[2:5]
        room = PAGE - PAGE_HEAD.size
        for at in range(0, len(packed), room):
            part = packed[at : at + room]
            head = PAGE_HEAD.pack(
                0, self._head, *sweep, 0, len(part), CATALOGUE_PAGE, at + room >= len(packed)
            )
            page = (head + part).ljust(PAGE, b"\0")
            self._page(1, self._head, lambda raw, page=page: raw.__setitem__(slice(None), page))
            self._head += 1

    def catalogue_field(self, _copies, where, how, _, value):
        self._catalogue = _edit_json(self._catalogue, where, how, value)
        self._append_update(zlib.compress(self._catalogue))

    def catalogue_bytes(self, _copies, where, how, _, value):
        """Text that nests deeply, or swells a thousandfold."""
        filler = (b"[", b" ", b"0,", value[:1])[how % 4] * (1 << where % 24)
        self._append_update(zlib.compress(b'{"x":[' + filler + b"0]}", 1))

    def mark(self, copies, _where, _how, _, value):
        flushed = struct.pack("<Q", _number(self._head, value) % (1 << 64))
        for device in _some(self.caches, copies):
            seal = (
                struct.pack("<Q", checksum(flushed, self.specimen.seed))
                if self.reseal
                else device.peek(MARK, 8)
            )
            device.poke(MARK, seal + flushed)

    def any_block(self, copies, block, where, _, value):
        device = self.caches[copies % len(self.caches)]
        written = sorted(device.medium.pages)
        device.rot(written[block % len(written)] * PAGE + where % PAGE, value[0] or 1)

    def truncate(self, copies, where, _how, _, value):
        device = self.caches[copies % len(self.caches)]
        device.resize(device.actual_bytes * where >> 16 + value[0] % 8)
        device.size_bytes = device.actual_bytes
