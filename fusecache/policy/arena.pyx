"""The memory of one policy, counted in one place."""

from fusecache.policy.memory cimport Memory


cdef class Arena:
    def __cinit__(self):
        self.arrays = []

    cdef void* zeros(self, size_t count, size_t item_bytes) except NULL:
        """Lives as long as the arena. Pages are mapped on first use, so a large array costs no time."""
        cdef Memory array = Memory(max(count, <size_t>1) * item_bytes)
        self.arrays.append(array)
        self.size_bytes += array.size
        return array.data
