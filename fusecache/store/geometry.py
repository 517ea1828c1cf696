"""Sizes: where things lie on a cache device, how large the log must be, and the limits of the format."""

from fusecache.errors import FusecacheError
from fusecache.units import SECTOR_BYTES as SECTOR_BYTES
from fusecache.units import format_size

BLOCK_BYTES = 4096
WHOLE = 0xFF  # a mask with all sectors of a block
DEFAULT_BUCKET_BYTES = 512 << 10
BUCKET_SIZES = tuple(1 << shift for shift in range(14, 25))
MAX_CACHES = 16
MAX_BACKINGS = 256
MAX_SLOTS = 2**32 - 2**16
MAX_BACKING_BYTES = (2**40 - 1) * BLOCK_BYTES
MIN_DATA_BUCKETS = 16

SUPERBLOCK_OFFSETS = (0, 32 << 10)
SUPERBLOCK_BYTES = 28 << 10
MARK_OFFSET = 60 << 10
HEADER_BYTES = 64 << 10

RECORD_BYTES = 16
RECORDS_PER_PAGE = 253
DRAFT_PLACES = 2  # the last pages of a ring's free room
SLOTS_PER_PAGE = 311

# Measured by the memory benchmark: the index and the default policy, and a server with an empty cache.
MEMORY_PER_SLOT = 26
MEMORY_PER_BUCKET = 56
MEMORY_AT_REST = 54 << 20


def data_offset(bucket_bytes: int) -> int:
    """Buckets start on a multiple of their size, as erase blocks do."""
    return max(HEADER_BYTES, bucket_bytes)


def buckets_in(device_bytes: int, bucket_bytes: int) -> int:
    return max(0, device_bytes - data_offset(bucket_bytes)) // bucket_bytes


def tail_records(slots: int) -> int:
    """The most index changes in one batch."""
    return min(max(slots // 8, 2048), 65536)


def catalogue_pages(slots: int) -> int:
    return min(max(slots // 256, 4), 48)


def sweep_slack_pages(slots: int) -> int:
    """The most that one batch can add to a sweep before the table has caught up."""
    return 2 * catalogue_pages(slots) + tail_records(slots) // RECORDS_PER_PAGE + MAX_CACHES + 2


def ring_buckets(slots: int, bucket_bytes: int) -> int:
    """One copy of the log holds two sweeps: the last whole one, and the one under way."""
    table = -(-slots // SLOTS_PER_PAGE)
    journal = max(table // 2, catalogue_pages(slots), 16)
    return -(-2 * (table + journal + sweep_slack_pages(slots)) * BLOCK_BYTES // bucket_bytes)


def device_bytes_for(data_buckets: int, bucket_bytes: int) -> int:
    """The size of a pool's only cache device that leaves this many buckets for data."""
    buckets = data_buckets
    while (
        need := data_buckets + 2 * ring_buckets(buckets * bucket_bytes // BLOCK_BYTES, bucket_bytes)
    ) > buckets:
        buckets = need
    return data_offset(bucket_bytes) + buckets * bucket_bytes


def minimum_bytes(bucket_bytes: int) -> int:
    return device_bytes_for(MIN_DATA_BUCKETS, bucket_bytes)


def memory_bytes(buckets: int, bucket_bytes: int) -> int:
    """The resident memory of a server whose pool, of so many buckets, is full."""
    return MEMORY_AT_REST + buckets * (MEMORY_PER_BUCKET + MEMORY_PER_SLOT * bucket_bytes // BLOCK_BYTES)


def check_sizes(device_sizes: list[int], bucket_bytes: int) -> int:
    """Refuses devices that cannot form a pool. Returns the buckets that they have together."""
    if bucket_bytes not in BUCKET_SIZES:
        raise FusecacheError(
            f"a bucket cannot be {format_size(bucket_bytes)}; choose a power of two from 16 KiB to 16 MiB"
        )
    if len(device_sizes) > MAX_CACHES:
        raise FusecacheError(f"a pool has at most {MAX_CACHES} cache devices; use fewer and larger ones")
    if min(device_sizes) < minimum_bytes(bucket_bytes):
        raise FusecacheError(
            f"a cache device of {format_size(min(device_sizes))} is too small; with buckets of "
            f"{format_size(bucket_bytes)} it needs at least {format_size(minimum_bytes(bucket_bytes))}"
        )
    buckets = sum(buckets_in(size, bucket_bytes) for size in device_sizes)
    if buckets * bucket_bytes // BLOCK_BYTES > MAX_SLOTS:
        raise FusecacheError("a pool's cache devices must be under 16 TiB together; make several pools")
    return buckets
