class Arena:
    size_bytes: int
