import pytest

from fusecache.devices.uri import NbdUri, is_uri, shown
from fusecache.errors import FusecacheError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nbd://host", "nbd://host:10809/"),
        ("NBD://Host:99/a b", "nbd://host:99/a%20b"),
        ("nbd://[::1]/x", "nbd://[::1]:10809/x"),
        ("nbds://alice:se@cr@et@host/x?tls-psk-file=/keys", "nbds://host:10809/x"),
        ("nbds+unix://alice@/x?tls-certificates=/pki&socket=/run/s", "nbds+unix:///x?socket=/run/s"),
        ("nbd://host/pool/image@snap", "nbd://host:10809/pool/image%40snap"),
        ("https://alice:secret@host/x", "https://..."),
        ("/a/path", "/a/path"),
    ],
)
def test_what_is_shown_has_no_credentials(text, expected):
    assert shown(text) == expected


def test_the_remembered_form_works_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    full = NbdUri("nbds+unix://alice@/?socket=s&tls-psk-file=keys").full
    assert full == f"nbds+unix://alice@/?socket={tmp_path}/s&tls-psk-file={tmp_path}/keys"
    monkeypatch.chdir("/")
    assert NbdUri(full).full == full


def test_identity_does_not_change_with_tls_or_the_user():
    assert NbdUri("nbds://alice@host/x?tls-psk-file=/k").identity == NbdUri("nbd://host:10809/x").identity


@pytest.mark.parametrize(
    "text", ["nbd://h:0", "nbd://h:70000", "nbd://u:secret", "nbd+unix:///x", "nbd://h/%00"]
)
def test_a_malformed_uri_is_refused_without_being_quoted(text):
    assert is_uri(text)
    with pytest.raises(FusecacheError, match="write nbd://HOST") as refusal:
        NbdUri(text)
    assert "secret" not in str(refusal.value)
