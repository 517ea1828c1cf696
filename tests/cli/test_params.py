import pytest

from fusecache.errors import FusecacheError
from fusecache_cli.params import parse_backing, parse_location


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("/hdd/disk.img", (None, "/hdd/disk.img")),
        ("data=/hdd/disk.img", ("data", "/hdd/disk.img")),
        ("/hdd/a=b.img", (None, "/hdd/a=b.img")),
        ("data=/hdd/a=b.img", ("data", "/hdd/a=b.img")),
        ("nbd+unix:///?socket=/run/x", (None, "nbd+unix:///?socket=/run/x")),
        ("far=nbd+unix:///?socket=/run/x", ("far", "nbd+unix:///?socket=/run/x")),
        ("data=~/disk.img", ("data", "/home/someone/disk.img")),
    ],
)
def test_a_backing_device_may_have_a_name(text, expected, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    assert parse_backing(text) == expected


def test_a_file_whose_own_name_holds_an_equals_sign_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "size=1G.img").touch()
    assert parse_backing("size=1G.img") == (None, f"{tmp_path}/size=1G.img")


@pytest.mark.parametrize("text", ["", "data=", "=/hdd/disk.img"])
def test_an_empty_name_or_path_is_refused(text):
    with pytest.raises(FusecacheError, match="empty"):
        parse_backing(text)


def test_links_are_kept_unless_the_path_climbs_out_of_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a/b").mkdir(parents=True)
    (tmp_path / "link").symlink_to("a/b")
    assert parse_location("./link/disk") == f"{tmp_path}/link/disk"
    assert parse_location("link/../disk") == f"{tmp_path}/a/disk"


def test_a_relative_socket_is_made_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert parse_location("nbd+unix:///?socket=disk.sock") == f"nbd+unix:///?socket={tmp_path}/disk.sock"
