"""A block cache like bcache, served through FUSE."""
