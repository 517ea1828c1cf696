"""What the engine takes from outside."""
