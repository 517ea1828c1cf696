"""Judges which disk and which copy of a cache this is. It writes nothing."""
