import os

import pytest

from tests.mounts import Scratch, require, why_no_mounts


@pytest.fixture(autouse=True)
def state_directory(tmp_path_factory, monkeypatch):
    """No test reads or writes the host's own records, or talks to its service manager."""
    path = tmp_path_factory.mktemp("state")
    monkeypatch.setenv("FUSECACHE_STATE_DIR", str(path))
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    return path


@pytest.fixture(autouse=True)
def working_directory(monkeypatch):
    """`umount` leaves it, also when it is called in this process."""
    monkeypatch.chdir(os.getcwd())


@pytest.fixture
def scratch(request, tmp_path, state_directory):
    """Files, mounts and loop devices that are checked and removed after the test; see tests/mounts.py."""
    reason = why_no_mounts()
    require(not reason, reason)
    marker = request.node.get_closest_marker("timeout")
    seconds = marker.args[0] if marker else float(request.config.getini("timeout"))
    with Scratch(os.path.realpath(tmp_path), state_directory, seconds=0.9 * seconds) as made:
        yield made


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "scratch" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.mount)
