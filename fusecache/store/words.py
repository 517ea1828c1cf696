"""The fields of a slot's word, or of an array of words. policy/base.pxd has the same for compiled code."""

from typing import TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from fusecache.store.geometry import MAX_BACKINGS, WHOLE
from fusecache.store.index import WORD_BLOCK, WORD_DEVICE_SHIFT, WORD_KEY, WORD_SECTORS_SHIFT

Words = TypeVar("Words", bound=int | NDArray[np.uint64])


def key_of(word: Words) -> Words:
    """The device and the block together."""
    return cast(Words, word & WORD_KEY)


def block_of(word: Words) -> Words:
    return cast(Words, word & WORD_BLOCK)


def device_of(word: Words) -> Words:
    return cast(Words, word >> WORD_DEVICE_SHIFT & (MAX_BACKINGS - 1))


def sectors_of(word: Words) -> Words:
    """The mask of the valid sectors."""
    return cast(Words, word >> WORD_SECTORS_SHIFT & WHOLE)
