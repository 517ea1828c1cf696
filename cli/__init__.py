"""The fusecache command."""
