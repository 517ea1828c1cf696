"""The cache devices as one."""
