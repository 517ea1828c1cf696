"""Notices a table that counts sectors, although its header does not say so. A guess only ever refuses."""

import numpy as np

from fusecache.sim.traces.rows import Integers
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.units import SECTOR_BYTES

LEAST_OFFSETS = 8  # fewer prove nothing
BLOCK_SECTORS = BLOCK_BYTES // SECTOR_BYTES
USUAL_SECTORS = [BLOCK_SECTORS << power for power in range(9)]  # up to 1 MiB


def lengths_look_like_sectors(length: Integers) -> bool:
    """As bytes they would be smaller than any disk's requests, and as sectors they are whole blocks."""
    if np.median(length) >= SECTOR_BYTES or not np.isin(length, USUAL_SECTORS).any():
        return False
    whole = length % BLOCK_SECTORS == 0
    by_volume = length.max() <= USUAL_SECTORS[-1] and np.average(whole, weights=length) >= 0.5
    return bool(whole.mean() >= 0.5 or by_volume)


def offsets_look_like_sectors(offset: Integers, length_bytes: Integers) -> bool:
    """Requests for whole sectors that run on, line up or stop overlapping only if offsets count sectors."""
    if np.mean(length_bytes % SECTOR_BYTES == 0) < 0.9:
        return False
    starts, first = np.unique(offset, return_index=True)
    lengths, gaps = length_bytes[first], np.diff(starts)
    run_on = [np.isin(starts + lengths // unit, starts).mean() for unit in (SECTOR_BYTES, 1)]
    if run_on[0] > max(0.25, 2 * run_on[1]):
        return True
    if _commonest_share(starts % SECTOR_BYTES) >= 0.5:
        return False
    # Steps of 1000 bytes are multiples of 8 too.
    line_up = _commonest_share(starts % BLOCK_SECTORS) >= 0.75 and np.gcd.reduce(gaps) % 25
    spread_out = _commonest_share(starts % BLOCK_BYTES // SECTOR_BYTES) < 0.5
    return bool(line_up or (spread_out and np.quantile(gaps, 0.9) < SECTOR_BYTES))


def _commonest_share(values: Integers) -> float:
    return float(np.bincount(values).max() / len(values))
