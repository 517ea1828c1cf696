import pytest

from tests.mounts import require_root
from tests.product.machine import scratch_machine


@pytest.fixture
def machine(scratch, monkeypatch):
    """The folder that stands for / when `enable` writes its files."""
    require_root()
    with scratch_machine(scratch, monkeypatch) as root:
        yield root
