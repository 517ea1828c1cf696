"""The control experiments. docs/tuning.md shows what they give."""
