"""The control tree, shaped like bcache's part of sysfs."""
