"""The memory of one policy, counted in one place."""

import numpy as np


cdef class Arena:
    def __init__(self):
        self.arrays = []

    cdef void* zeros(self, size_t count, size_t item_bytes) except NULL:
        """Lives as long as the arena. Pages are mapped on first use, so a large array costs no time."""
        array = np.zeros(max(count, <size_t>1) * item_bytes, np.uint8)
        self.arrays.append(array)
        self.size_bytes += array.nbytes
        return <void*><size_t>array.ctypes.data
