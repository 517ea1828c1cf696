"""One image: its parts wired together, and the changes that it can undergo."""
