from fusecache.store.entries cimport Entries


cdef class Index(Entries):
    pass
