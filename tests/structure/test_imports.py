"""Imports point down the layers of pyproject.toml, and form no circle."""

import tomllib
from pathlib import Path

import pytest

from tests.structure.imports import breaches, circles, read_graph

ROOT = Path(__file__).parents[2]
TOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
LAYERS = [each for each in TOOLS["importlinter"]["contracts"] if each["type"] == "layers"]


@pytest.fixture(scope="module")
def graph():
    return read_graph({top: ROOT / folder for top, folder in TOOLS["setuptools"]["package-dir"].items()})


def graph_of(folder, files):
    for name, text in {"__init__.py": "", **files}.items():
        (folder / name).write_text(text)
    return read_graph({"top": folder})


@pytest.mark.parametrize("contract", LAYERS, ids=lambda contract: contract["name"])
def test_imports_point_down(graph, contract):
    assert breaches(graph, contract) == []


def test_no_module_is_in_a_circle(graph):
    assert circles(graph) == []


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("low.py", "import top.high"),
        ("low.py", "from . import high"),
        ("low.py", "if TYPE_CHECKING:\n    from top.high import Owner"),
        ("low.py", "def late():\n    from .high import Owner"),
        ("low.pyi", "from top.high import Owner"),
        ("low.pxd", "from top.high cimport (\n    Owner,  # (a class)\n    Other,\n)"),
        ("low.pxd", "cimport cython, top.high as high"),
        ("low.pyx", 'cdef int late() except? 0:\n    """It\'s late."""\n    from top import \\\n high'),
        ("low.pyx", 'cdef char* mark = "#"; from .high cimport Owner'),
    ],
)
def test_an_import_counts_in_any_form_and_file(tmp_path, file, text):
    graph = graph_of(tmp_path, {"high.pyx": "from top.low cimport Part", file: text})
    assert circles(graph) == ["top.high -> top.low -> top.high", "top.low -> top.high -> top.low"]
    assert breaches(graph, {"layers": ["top.high", "top.low"]}) == ["top.low -> top.high"]


def test_words_in_comments_and_strings_are_no_imports(tmp_path):
    text = '"""\nimport top.high\n"""\n# so: import top.high\ncdef extern from "top.high":\n    pass'
    assert graph_of(tmp_path, {"high.py": "", "low.pyx": text})["top.low"] == set()


@pytest.mark.parametrize(
    ("layers", "allowed"),
    [(["b", "a"], False), (["a | b"], False), (["a : b"], True), (["a", "(c)", "b"], True)],
)
def test_layers_hold_by_way_of_a_module_that_is_in_none(tmp_path, layers, allowed):
    graph = graph_of(tmp_path, {"a.pyx": "cimport top.via", "via.pxd": "cimport top.b", "b.pxd": ""})
    found = breaches(graph, {"containers": ["top"], "layers": layers})
    assert found == ([] if allowed else ["top.a -> top.via -> top.b"])
