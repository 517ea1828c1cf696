from fusecache.store.transfer cimport Append, Fetch


cdef Append gathered(Fetch fetch, bint with_dirty)
