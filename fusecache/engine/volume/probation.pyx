"""The pool's memory for blocks that were read ahead. Each waits until it is asked for or is the oldest."""

cimport cython

from fusecache.policy.arena cimport mix
from fusecache.policy.base cimport device_of
from fusecache.store.buckets cimport BLOCK

cdef enum:
    IDLE_SECONDS = 10


@cython.final
cdef class Probation:
    def __cinit__(self):
        self.shadows = Shadows(FRAMES)

    @property
    def size_bytes(self):
        """The memory in use."""
        return self.ever_used * BLOCK

    def tick(self):
        """Once a second. Gives the memory back when misses have ceased."""
        if self.memory is None or self.arriving_blocks:
            return
        self.idle_seconds += 1
        if self.idle_seconds > IDLE_SECONDS:
            while self.frames[0].newer:
                self.remove(self.frames[0].newer)
            self.memory, self.first_free, self.ever_used = None, 0, 0

    cdef int wake(self) except -1:
        """Must precede a read whose blocks are to be admitted."""
        self.idle_seconds = 0
        if self.memory is None:
            self.memory = Memory(FRAMES * BLOCK)
        return 0

    cdef uint16_t find(self, uint64_t key) noexcept:
        cdef uint16_t frame = self.chains[mix(key) % CHAINS]
        while frame and self.frames[frame].key != key:
            frame = self.frames[frame].next
        return frame

    cdef char* data_of(self, uint16_t frame) noexcept:
        self.idle_seconds = 0
        return self.memory.data + <size_t>(frame - 1) * BLOCK

    cdef char* admit(self, uint64_t key) noexcept:
        """Where to put this block's data."""
        cdef uint16_t frame = self.find(key)
        cdef uint16_t* chain = &self.chains[mix(key) % CHAINS]
        if frame or (not self.first_free and self.ever_used == FRAMES):
            self.remove(frame or self.frames[0].newer)
        if self.first_free:
            frame = self.first_free
            self.first_free = self.frames[frame].next
        else:
            self.ever_used += 1
            frame = self.ever_used
        self.frames[frame] = Frame(key, self.frames[0].older, 0, chain[0])
        self.frames[self.frames[0].older].newer = frame
        self.frames[0].older = chain[0] = frame
        self.held[device_of(key)] += 1
        return self.data_of(frame)

    cdef void remove(self, uint16_t frame) noexcept:
        cdef Frame* gone = &self.frames[frame]
        cdef uint16_t* link = &self.chains[mix(gone.key) % CHAINS]
        while link[0] != frame:
            link = &self.frames[link[0]].next
        link[0] = gone.next
        self.frames[gone.older].newer = gone.newer
        self.frames[gone.newer].older = gone.older
        gone.next, self.first_free = self.first_free, frame
        self.held[device_of(gone.key)] -= 1

    cdef void drop(self, uint64_t first_key, uint64_t blocks) noexcept:
        cdef uint16_t frame, newer
        cdef uint64_t key
        if not self.held[device_of(first_key)]:
            return
        if blocks < FRAMES:
            for key in range(first_key, first_key + blocks):
                frame = self.find(key)
                if frame:
                    self.remove(frame)
            return
        frame = self.frames[0].newer
        while frame:
            newer = self.frames[frame].newer
            if self.frames[frame].key - first_key < blocks:
                self.remove(frame)
            frame = newer
