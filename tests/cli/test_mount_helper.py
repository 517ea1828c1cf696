import click
import pytest

from fusecache_cli.mount_helper import command, mount_arguments


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("rw,defaults,nofail,_netdev,noatime,relatime,nosuid,x-systemd.requires=/hdd,user=me", []),
        ("nosymfollow,symfollow,dirsync,silent,loud,nousers,X-mount.mkdir,uhelper=udisks2", []),
        ("cache=/ssd/b,cache=/ssd/c", ["--cache=/ssd/b", "--cache=/ssd/c"]),
        ("backing=data=/hdd/d,mode=writeback", ["--backing=data=/hdd/d", "--mode=writeback"]),
        ('backing="/hdd/a,b",allow_other', ["--backing=/hdd/a,b", "--allow-other"]),
        ("no-fast-path,,sequential_cutoff=8M", ["--no-fast-path", "--set=sequential_cutoff=8M"]),
    ],
)
def test_options_become_those_of_the_mount_command(options, arguments):
    assert mount_arguments("/ssd/a", "/fc", options) == ["mount", "--cache=/ssd/a", *arguments, "--", "/fc"]


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("sync", "fsync"),
        ("remount", "MNT/control"),
        ("discard_dirty_data", "by hand"),
        ("trust-backing=data", "by hand"),
        ("without=cache1", "by hand"),
        ("writeback_percnt=5", "did you mean writeback_percent"),
        ("writeback_percent=lots", "'lots' is not valid"),
        ("fast", "no option 'fast'"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(option, words):
    with pytest.raises(click.UsageError, match=words):
        mount_arguments("/ssd/a", "/fc", option)


def test_a_mount_in_another_namespace_is_refused():
    with pytest.raises(click.UsageError, match="namespaces are not supported"):
        command.main(["/ssd/a", "/fc", "-f", "-N", "/proc/self/ns/mnt", "-o", "rw"], standalone_mode=False)


def test_a_sloppy_mount_skips_unknown_options():
    assert mount_arguments("none", "/fc", "fast,colour=red", sloppy=True) == ["mount", "--", "/fc"]
