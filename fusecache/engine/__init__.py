"""The pool and its images: reads, writes, flushes, writeback and reclaim."""
