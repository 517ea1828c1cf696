"""The requests that have to wait for something."""
