"""The writeback rate and the write throttle. No I/O, and no clock of its own."""
