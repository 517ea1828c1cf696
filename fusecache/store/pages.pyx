"""The pages of the log: how they are written, recognised and replayed. docs/format.md has the layout."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from fusecache.devices.core cimport Buffer, new_buffer
from fusecache.store.buckets cimport BLOCK
from fusecache.store.checksum cimport hash_bytes
from fusecache.store.index cimport Index
from fusecache.store.tail cimport FRESH, Record

cpdef enum Kind:
    JOURNAL = 1
    TABLE = 2
    CATALOGUE = 3

cpdef enum Ending:
    ENDS_BATCH = 1
    IS_DRAFT = 2  # nothing follows it in its epoch

cdef struct Header:
    uint64_t checksum
    uint64_t number
    uint64_t whole_from
    uint64_t sweep_from
    uint64_t cursor
    uint32_t first_slot  # in a journal page: how many bytes of it an earlier draft has made durable
    uint16_t length
    uint8_t kind
    uint8_t ends_batch

cdef enum:
    PAYLOAD = BLOCK - 48  # less the Header
    SLOT_BYTES = 13


cdef inline Header* page_at(Buffer pages, size_t at) except NULL:
    if (at + 1) * BLOCK > pages.size:
        raise IndexError("no such page")
    return <Header*>(pages.data + at * BLOCK)


cdef inline uint64_t hash_page(Header* page, uint64_t seed) noexcept:
    return hash_bytes(&page.number, BLOCK - 8, seed)


cdef Header* blank_page(Buffer pages, size_t at, Kind kind, size_t length) except NULL:
    cdef Header* page = page_at(pages, at)
    memset(page, 0, BLOCK)
    page.kind, page.length = kind, length
    return page


cdef size_t spread(Buffer pages, size_t at, Kind kind, bytes content) except? 0:
    cdef size_t start, length, size = len(content)
    for start in range(0, size, PAYLOAD):
        length = min(size - start, <size_t>PAYLOAD)
        memcpy(blank_page(pages, at, kind, length) + 1, <char*>content + start, length)
        at += 1
    return at


def pages_for(size_t length):
    return (length + PAYLOAD - 1) // PAYLOAD


def holds_any(Index index, uint64_t first, uint64_t count):
    cdef uint64_t bucket
    for bucket in range(first >> index.bucket_shift, ((first + count - 1) >> index.bucket_shift) + 1):
        if index.live[bucket]:
            return True
    return False


def make_draft(bytes records, size_t drafted_bytes, uint64_t number, uint64_t seed, sweep):
    cdef Buffer pages = new_buffer(BLOCK)
    cdef Header* page = blank_page(pages, 0, JOURNAL, 0)
    spread(pages, 0, JOURNAL, records)
    page.number, page.ends_batch, page.first_slot = number, IS_DRAFT, drafted_bytes
    page.whole_from, page.sweep_from, page.cursor = sweep
    page.checksum = hash_page(page, seed)
    return pages


def make_batch(
    Index index, bytes catalogue, bytes records, size_t drafted_bytes, list runs, uint64_t number,
    uint64_t seed, sweep,
):
    """The pages of one batch: a catalogue update, journal records, and the table of some runs of slots."""
    cdef size_t at, count = max(1, pages_for(len(catalogue)) + pages_for(len(records))) + len(runs)
    cdef Buffer pages = new_buffer(count * BLOCK)
    cdef uint64_t first, slots, whole_from, sweep_from, cursor
    cdef Header* page = blank_page(pages, 0, JOURNAL, 0)
    cdef char* payload
    whole_from, sweep_from, cursor = sweep
    at = max(1, spread(pages, spread(pages, 0, CATALOGUE, catalogue), JOURNAL, records))
    if drafted_bytes:
        page_at(pages, pages_for(len(catalogue))).first_slot = drafted_bytes
    for first, slots in runs:
        page = blank_page(pages, at, TABLE, slots * SLOT_BYTES)
        page.first_slot, payload = first, <char*>(page + 1)
        memcpy(payload, index.words + first, 8 * slots)
        memcpy(payload + 8 * slots, index.checksums + first, 4 * slots)
        memcpy(payload + 12 * slots, index.heat + first, slots)
        at += 1
    for at in range(count):
        page = page_at(pages, at)
        page.number, page.ends_batch = number + at, at == count - 1
        page.whole_from, page.sweep_from, page.cursor = whole_from, sweep_from, cursor
        page.checksum = hash_page(page, seed) if index.checksummed else 0
    return pages


def count_sound(Buffer pages, size_t first, size_t end, uint64_t number, uint64_t seed):
    """How many pages in a row, from position `first` on, are intact and numbered from `number` on."""
    cdef size_t at
    cdef Header* page
    for at in range(first, end):
        page = page_at(pages, at)
        if page.number != number + at - first or page.checksum != hash_page(page, seed):
            return at - first
    return end - first


def header_of(Buffer pages, size_t at):
    return page_at(pages, at)[0]


def payload_of(Buffer pages, size_t at):
    cdef Header* page = page_at(pages, at)
    return (<char*>(page + 1))[:min(page.length, <int>PAYLOAD)]


cdef int replay(Index index, const Record* records, size_t count) except -1:
    cdef size_t at
    cdef uint32_t slot
    for at in range(count):
        slot = records[at].slot
        if slot >> index.bucket_shift >= index.bucket_count:
            raise ValueError(f"a record names slot {slot}, which does not exist")
        index.words[slot], index.checksums[slot] = records[at].word & ~FRESH, records[at].checksum
        if records[at].word & FRESH:
            index.heat[slot] = 0
    return 0


def replay_records(Index index, bytes records):
    replay(index, <Record*><char*>records, len(records) // sizeof(Record))


def replay_pages(Index index, Buffer pages, size_t first, size_t end):
    """Writes sound pages into the slot arrays of an index that is not yet in use.

    Returns the payloads of the catalogue's pages among them, or raises ValueError.
    """
    cdef size_t at, slots
    cdef Header* page
    cdef char* payload
    cdef list catalogue = []
    for at in range(first, end):
        page = page_at(pages, at)
        payload, slots = <char*>(page + 1), page.length // SLOT_BYTES
        if page.length > PAYLOAD:
            raise ValueError(f"page {page.number} is overlong")
        if page.kind == JOURNAL:
            replay(index, <Record*>payload, page.length // sizeof(Record))
        elif page.kind == TABLE:
            if page.first_slot + slots > <uint64_t>index.bucket_count << index.bucket_shift:
                raise ValueError(f"page {page.number} names slots that do not exist")
            memcpy(index.words + page.first_slot, payload, 8 * slots)
            memcpy(index.checksums + page.first_slot, payload + 8 * slots, 4 * slots)
            memcpy(index.heat + page.first_slot, payload + 12 * slots, slots)
        elif page.kind == CATALOGUE:
            catalogue.append(payload[:page.length])
        else:
            raise ValueError(f"page {page.number} is of an unknown kind")
    return catalogue
