import random
from types import SimpleNamespace

import pytest
import trio

from fusecache.engine.host.host import LocalHost
from fusecache.engine.image.warming import warm
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache_cli.main import run

MIB = 1 << 20


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and insists on its exit status."""
    monkeypatch.chdir(tmp_path)

    def cli(*arguments, status=0):
        found = run([str(each) for each in arguments])
        output = capsys.readouterr()
        assert found == status, output
        assert "internal error" not in output.err and len(output.err.splitlines()) <= 2
        return output

    return cli


@pytest.fixture
def dirty_pool(cli, tmp_path):
    """Makes a pool whose image `data` has 64 KiB clean at 0 and 2 MiB dirty at 1 MiB, and crashes it."""

    def make(*cache_names):
        caches = [tmp_path / name for name in cache_names or ["cache.bin"]]
        backing, generator = tmp_path / "disk.img", random.Random(1)
        old, dirty = generator.randbytes(4 * MIB), generator.randbytes(2 * MIB)
        backing.write_bytes(old)
        cli("format", *caches, "--size", "16M", "--label", "my pool")
        settings = {"cache_mode": "writeback", "writeback_running": 0, "sequential_cutoff": 0}
        plan = Plan([str(each) for each in caches], [("data", str(backing))], settings)

        async def use():
            async with trio.open_nursery() as nursery, open_pool(LocalHost(nursery), plan) as pool:
                image = pool.images["data"]
                await warm(image, [(0, 65536)])
                for at in range(0, len(dirty), 65536):
                    await image.write(MIB + at, dirty[at : at + 65536])
                await image.flush()
                nursery.cancel_scope.cancel()
                await trio.sleep_forever()

        trio.run(use)
        image = old[:MIB] + dirty + old[3 * MIB :]
        return SimpleNamespace(cache=caches[0], caches=caches, backing=backing, old=old, image=image)

    return make
