"""Values as people type them, and bcache's text formats."""

import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusecache import units
from fusecache.errors import FusecacheError
from fusecache.text import printable, quoted, redacted, shell_word
from fusecache.tunables import DEVICE_TUNABLES, POOL_TUNABLES
from fusecache.values import parse_assignments, parse_value, show_value

TUNABLES = DEVICE_TUNABLES | POOL_TUNABLES
quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("size", "text"),
    [
        (0, "0.0k"),
        (102, "0.0k"),
        (512, "0.5k"),
        (524288, "512.0k"),
        (1023999, "999.9k"),
        (1024000, "0.9M"),
        (1000 << 20, "0.9G"),
        (1 << 40, "1.0T"),
        ((2**31 - 1) * 512, "0.9T"),
        (-1, "-0.0k"),
        (-1536, "-1.5k"),
    ],
)
def test_sizes_print_as_in_bcache(size, text):
    assert units.human(size) == text


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("4096", 4096),
        ("+4096 bytes", 4096),
        ("1,048,576", 1 << 20),
        ("512k", 512 << 10),
        ("512 KiB", 512 << 10),
        (" 8M\r\n", 8 << 20),
        ("\ufeff2.0m", 2 << 20),
        ("1.5G", 3 << 29),
        (".5t", 1 << 39),
        ("20 GB", 20 << 30),
        ("20\u00a0Gi", 20 << 30),
    ],
)
def test_a_size_may_be_spelt_in_any_usual_way(text, size):
    assert units.parse_size(text) == size


@pytest.mark.parametrize(
    "text", ["", "M", "-1", "1.5", "1,5G", "1,500G", "0x10", "1e3", "4 4", "4MM", "nan", "\u0664", "9" * 5000]
)
def test_what_is_no_size_is_refused_with_an_example(text):
    with pytest.raises(FusecacheError, match=r"is not a size.*4M"):
        units.parse_size(text)


def test_ranges_and_times_are_read():
    assert units.parse_range("1M : 64 KiB") == (1 << 20, 64 << 10)
    assert units.parse_range(":1G") == (0, 1 << 30)
    assert units.parse_range("1G:") == (1 << 30, None)
    assert units.parse_range(units.format_range(3 << 20, 4097)) == (3 << 20, 4097)
    assert [units.parse_seconds(text) for text in ("30", "5ms", "10 min", "2H")] == [30, 0.005, 600, 7200]
    with pytest.raises(FusecacheError, match="START:LENGTH"):
        units.parse_range("1G")


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("cache_mode", " WriteBack\r\n", "writeback"),
        ("cache_mode", "write-around", "writearound"),
        ("cache_mode", "writethrough writeback writearound [none]", "none"),
        ("writeback_running", "OFF", 0),
        ("writeback_running", "7", 1),
        ("writeback_percent", "20 %", 20),
        ("writeback_delay", "5m", 300),
        ("scrub_dirty_seconds", "5m", 300),
        ("scrub_dirty_seconds", "6h", 21600),
        ("writeback_rate", "2048", 2048),
        ("writeback_rate", "512.0k", 1024),
        ("writeback_rate", "4.0M/sec", 8192),
        ("writeback_rate_minimum", "1M", 2048),
        ("writeback_rate_i_term_inverse", "10k", 10240),
        ("sequential_cutoff", "0", 0),
        ("readahead", "Auto\n", "auto"),
        ("readahead", "on", "auto"),
        ("readahead", "off", 0),
        ("readahead", "none", 0),
        ("readahead", "512k", 512 << 10),
        ("label", " Büro 2 \n", "Büro 2"),
    ],
)
def test_a_tunable_takes_what_people_type(name, text, value):
    assert parse_value(name, TUNABLES[name], text) == (value, None)


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [("writeback_percent", "90", 40), ("writeback_rate", "0", 1), ("sequential_cutoff", "9" * 30, 2**32 - 1)],
)
def test_a_number_out_of_range_is_clamped_with_a_note(name, text, value):
    clamped, note = parse_value(name, TUNABLES[name], text)
    assert clamped == value
    assert text in note


@pytest.mark.parametrize(
    ("name", "text", "allowed"),
    [
        ("cache_mode", "fast", "writethrough, writeback, writearound or none"),
        ("cache_mode", "writeback none", "or none"),
        ("writeback_percent", "-5", "from 0 to 40"),
        ("writeback_percent", "2.5", "from 0 to 40"),
        ("writeback_percent", "", "from 0 to 40"),
        ("writeback_running", "maybe", "on or off"),
        ("label", "a\x1b[2Jb", "printable"),
        ("label", "é" * 16, "31 bytes"),
    ],
)
def test_nonsense_is_refused_with_what_is_allowed(name, text, allowed):
    with pytest.raises(FusecacheError, match=allowed) as refusal:
        parse_value(name, TUNABLES[name], text)
    assert quoted(text) in str(refusal.value)


@pytest.mark.parametrize("name", TUNABLES)
def test_a_printed_default_can_be_written_back(name):
    tunable = TUNABLES[name]
    assert parse_value(name, tunable, show_value(tunable, tunable.default)) == (tunable.default, None)


@pytest.mark.parametrize("digit", range(10))
def test_a_fraction_reads_back_as_it_was_typed(digit):
    tunable = TUNABLES["sequential_cutoff"]
    value, _ = parse_value("sequential_cutoff", tunable, f"2.{digit}M")
    assert show_value(tunable, value) == f"2.{digit}M"


@quick
@given(st.sampled_from(sorted(TUNABLES)), st.text() | st.text("0123456789 .,_+-kMs%/[]"))
def test_any_text_gives_a_value_in_range_or_a_refusal_of_one_line(name, text):
    try:
        assert TUNABLES[name].allows(parse_value(name, TUNABLES[name], text)[0])
    except FusecacheError as refusal:
        assert str(refusal).isprintable()


def test_set_options_go_to_the_devices_or_the_pool():
    result = parse_assignments(
        ["P_Term_Inverse=0", "cache-replacement-policy = LRU", "label=a=b", "pool/label=c"]
    )
    assert result.device == {"writeback_rate_p_term_inverse": 1, "label": "a=b"}
    assert result.pool == {"cache_replacement_policy": "lru", "label": "c"}
    assert len(result.notes) == 1


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ("writeback_precent=5", "did you mean writeback_percent"),
        ("writeback_percent", "FILE=VALUE"),
        ("writeback_percent=lots", "writeback_percent: 'lots'"),
    ],
)
def test_a_bad_set_option_says_how_to_go_on(option, advice):
    with pytest.raises(FusecacheError, match=advice):
        parse_assignments([option])


def test_control_codes_are_spelt_out_and_letters_are_kept():
    assert printable("é \x1b[2J\n\u202e\udcff") == "é \\x1b[2J\\n\\u202e\\xff"


@pytest.mark.parametrize(
    "uri",
    [
        "nbds://alice:hunter2@host:10809/disk",
        "nbds://alice:hun/ter2@host/disk",
        "nbds://alice:hun@ter2@host/disk",
        "nbds://host/disk?tls-psk-file=/ter2&tls-username=alice",
    ],
)
def test_credentials_are_left_out_of_a_uri(uri):
    shown = redacted(f"data {uri}")
    assert "alice" not in shown and "ter2" not in shown
    assert "host" in shown and "/disk" in shown


@pytest.mark.parametrize("word", ["plain", "two words", "it's $HOME `id`", "a\nb\x1b'\\"])
def test_a_suggested_command_carries_a_name_unchanged(word):
    assert shell_word(word).isprintable()
    assert subprocess.check_output(["bash", "-c", f"printf %s {shell_word(word)}"], text=True) == word
