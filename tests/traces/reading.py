"""Reading a trace that a test has just written."""

import pytest

from fusecache.errors import FusecacheError
from fusecache.sim.traces.reader import read_trace
from fusecache.sim.traces.requests import Op

R, W, D, F = Op


def read(tmp_path, content):
    """The requests, as (time_us, op, offset, length)."""
    path = tmp_path / "trace"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(path)


def read_file(path):
    return [
        row for batch in read_trace(path) for row in zip(*(array.tolist() for array in batch), strict=True)
    ]


def refusal(tmp_path, content):
    """The message, after the file's name."""
    with pytest.raises(FusecacheError) as caught:
        read(tmp_path, content)
    name, message = str(tmp_path / "trace"), str(caught.value)
    assert message.startswith(name) and message.isprintable()
    return message.removeprefix(name).lstrip(",: ")
