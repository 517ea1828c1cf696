"""The compiled request path."""
