"""Where this host keeps what it must remember of pools and mounts."""

import os
from pathlib import Path

SYSTEM_DIRECTORY = Path("/var/lib/fusecache")


def state_directory() -> Path:
    if chosen := os.environ.get("FUSECACHE_STATE_DIR"):
        return Path(chosen).absolute()
    if os.geteuid() == 0:
        return SYSTEM_DIRECTORY
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "fusecache"
