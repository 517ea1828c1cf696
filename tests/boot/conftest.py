import tempfile
from pathlib import Path

import pytest

from tests.boot.guest import ROOT, Guest, make_root_disk
from tests.mounts import require_root, run


@pytest.fixture(scope="session")
def root_disk(tmp_path_factory):
    require_root()
    assert ROOT.exists(), "run `make test-boot`, which makes the guest"
    path = make_root_disk(tmp_path_factory.mktemp("guest") / "root.img")
    yield path
    path.unlink()


@pytest.fixture(scope="module")
def guest(root_disk):
    """One machine for a whole file, whose tests go on from each other, since a boot takes minutes."""
    with tempfile.TemporaryDirectory(prefix="guest-") as folder:
        run("cp", "--sparse=always", root_disk, folder)
        made = Guest(Path(folder, root_disk.name), Path(folder))
        yield made
        made.cut_power()


@pytest.fixture(autouse=True)
def evidence(request):
    """The guest's journal, for the report on a failure."""
    guest = request.getfixturevalue("guest") if "guest" in request.fixturenames else None
    yield
    if request.session.testsfailed and guest and guest.is_running:
        guest.run(
            "journalctl -b -o short-monotonic | grep -E 'fusecache|Fail|ordering|loop' | tail -n 60", None
        )
