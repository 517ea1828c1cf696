import resource

import pytest

from fusecache.memory import memory_limit

GIB = 1 << 30


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Lays out /proc and /sys/fs/cgroup for a machine with 16 GiB, and returns the limit found there."""

    def host(cgroup="", mount="", files=None, rlimits=None):
        everything = {
            "meminfo": f"MemTotal:       {16 << 20} kB\nHugePages_Total:       0\n",
            "self/status": f"Name:\tx\nVmSize:\t{300 << 10} kB\nVmRSS:\t{44 << 10} kB\nVmData:\t10 kB\n",
            "self/cgroup": cgroup,
            "self/mountinfo": mount.format(tmp_path / "cg"),
        } | {f"cg/{name}": text for name, text in (files or {}).items()}
        for name, text in everything.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        soft = rlimits or {}
        monkeypatch.setattr(resource, "getrlimit", lambda which: (soft.get(which, resource.RLIM_INFINITY), 0))
        return memory_limit(tmp_path)

    return host


def test_without_limits_it_is_the_machine(host):
    assert host() == (16 * GIB, "this machine")


def test_a_version_2_ancestor_can_be_the_limit(host):
    files = {"a/b/memory.max": "max\n", "a/memory.max": f"{GIB}\n"}
    limit = host("0::/a/b\n", "30 23 0:26 / {} rw - cgroup2 cgroup2 rw\n", files)
    assert limit == (GIB, "the control group (memory.max)")


def test_a_container_sees_its_version_1_group_as_the_root(host):
    mount = "30 23 0:26 /docker/1 {} rw - cgroup cgroup rw,memory\n"
    limit = host("5:cpu:/x\n4:memory:/docker/1\n0::/\n", mount, {"memory.limit_in_bytes": f"{2 * GIB}\n"})
    assert limit.size_bytes == 2 * GIB


def test_address_space_that_is_mapped_but_idle_counts_against_its_limit(host):
    assert host(rlimits={resource.RLIMIT_AS: GIB}) == (GIB - (256 << 20), "`ulimit -v`")
