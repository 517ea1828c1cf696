"""What to admit, bypass, read ahead and evict. No I/O, and no clock of its own."""
