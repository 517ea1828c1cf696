"""One backing device's state."""
