"""Makes a trace's requests fit the engine, in pieces that it takes whole."""

from collections.abc import Iterable, Iterator

import numpy as np

from fusecache.devices import core
from fusecache.engine.io.dispatch import LONGEST_REQUEST_BYTES
from fusecache.sim.traces.requests import Op, Requests
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKING_BYTES

ENGINE_OPS = np.zeros(len(Op), np.uint8)
ENGINE_OPS[[Op.READ, Op.WRITE, Op.DISCARD, Op.FLUSH]] = (
    core.Op.READ,
    core.Op.WRITE,
    core.Op.ZERO,
    core.Op.FLUSH,
)
MOST_PIECES = 1 << 18  # made at once
TRACE_DEVICE_BYTES = MAX_BACKING_BYTES


def in_pieces(trace: Iterable[Requests]) -> Iterator[Requests]:
    """Long reads and writes are cut at block edges. `op` becomes the engine's."""
    for requests in trace:
        head = requests.offset % BLOCK_BYTES
        long = (requests.op <= Op.WRITE) & (requests.length > LONGEST_REQUEST_BYTES)
        if not long.any():
            yield requests._replace(op=ENGINE_OPS[requests.op])
            continue
        pieces = np.where(long, -(-(head + requests.length) // LONGEST_REQUEST_BYTES), 1)
        ends = np.cumsum(pieces)
        for first in range(0, int(ends[-1]), MOST_PIECES):
            number = np.arange(first, min(first + MOST_PIECES, ends[-1]))
            of = np.searchsorted(ends, number, side="right")
            offset, end = requests.offset[of], requests.offset[of] + requests.length[of]
            edge = offset - head[of] + (number - ends[of] + pieces[of]) * LONGEST_REQUEST_BYTES
            start = np.maximum(edge, offset)
            end = np.where(long[of], np.minimum(edge + LONGEST_REQUEST_BYTES, end), end)
            yield Requests(requests.time_us[of], ENGINE_OPS[requests.op[of]], start, end - start)
