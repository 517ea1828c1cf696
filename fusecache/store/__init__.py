"""What a cache device holds: superblocks, the log, buckets and their index."""
