"""Makes dirty data clean."""
