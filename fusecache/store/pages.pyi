from enum import IntEnum
from typing import TypedDict, type_check_only

from fusecache.devices.core import Buffer
from fusecache.store.index import Index

class Kind(IntEnum):
    JOURNAL = 1
    TABLE = 2
    CATALOGUE = 3

class Ending(IntEnum):
    ENDS_BATCH = 1
    IS_DRAFT = 2

@type_check_only
class Header(TypedDict):
    checksum: int
    number: int
    whole_from: int
    sweep_from: int
    cursor: int
    first_slot: int
    length: int
    kind: int
    ends_batch: int

def pages_for(length: int) -> int: ...
def holds_any(index: Index, first: int, count: int) -> bool: ...
def make_draft(
    records: bytes, drafted_bytes: int, number: int, seed: int, sweep: tuple[int, int, int]
) -> Buffer: ...
def make_batch(
    index: Index,
    catalogue: bytes,
    records: bytes,
    drafted_bytes: int,
    runs: list[tuple[int, int]],
    number: int,
    seed: int,
    sweep: tuple[int, int, int],
) -> Buffer: ...
def count_sound(pages: Buffer, first: int, end: int, number: int, seed: int) -> int: ...
def header_of(pages: Buffer, at: int) -> Header: ...
def payload_of(pages: Buffer, at: int) -> bytes: ...
def replay_records(index: Index, records: bytes) -> None: ...
def replay_pages(index: Index, pages: Buffer, first: int, end: int) -> list[bytes]: ...
