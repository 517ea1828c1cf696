"""Starting, stopping and changing a pool."""
