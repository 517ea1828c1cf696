"""What to admit, bypass and evict. No I/O, and no clock of its own."""
