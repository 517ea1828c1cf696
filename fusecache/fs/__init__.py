"""The mount: pyfuse3 operations, the fast path, mounting and supervising."""
