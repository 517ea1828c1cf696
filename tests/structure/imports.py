"""Who imports whom, in Python, Cython and stubs alike. `lint-imports` reads only Python.

A module is all its files: .py, or .pyx, .pxd and .pyi. An import counts wherever it stands.
"""

import ast
import re
from importlib.util import resolve_name
from itertools import combinations, permutations, product

SUFFIXES = (".py", ".pyi", ".pyx", ".pxd")
NOT_CODE = re.compile(r"""("{3}|'{3})[\s\S]*?\1|(["'])(?:\\.|(?!\2).)*\2|#.*|\\\n""")
STATEMENT = re.compile(r"(?:^|[:;])[ \t]*((?:from +[\w.]+ +)?c?import\b *(?:\([^)]*\)|[^;\n]*))", re.M)


def read_graph(folders):
    """By module, the modules that it imports. `folders` has each top package's folder, by name."""
    files = [
        (".".join((top, *path.relative_to(folder).with_suffix("").parts)), path)
        for top, folder in folders.items()
        for path in folder.rglob("*")
        if path.suffix in SUFFIXES
    ]
    graph = {name.removesuffix(".__init__"): set() for name, _ in files}
    for name, path in files:
        module = name.removesuffix(".__init__")
        for imported in _imported_names(path, package=name.rpartition(".")[0]):
            while imported and imported not in graph:
                imported = imported.rpartition(".")[0]
            graph[module] |= {imported} - {module, ""}
    return graph


def _imported_names(path, package):
    source = path.read_text()
    if path.suffix in (".pyx", ".pxd"):
        statements = STATEMENT.findall(NOT_CODE.sub(" ", source))
        source = "\n".join(re.sub(r"\bcimport\b", "import", each) for each in statements)
    for node in ast.walk(ast.parse(source, path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def _chains_from(graph, start):
    """By each module that `start` leads to, a shortest chain of imports."""
    chains, queue = {}, [(start,)]
    for chain in queue:
        for module in sorted(graph[chain[-1]] - chains.keys()):
            chains[module] = (*chain, module)
            queue.append(chains[module])
    return chains


def circles(graph):
    """For each module that is in a circle, its shortest one."""
    found = (_chains_from(graph, module).get(module) for module in sorted(graph))
    return [" -> ".join(chain) for chain in found if chain]


def breaches(graph, contract):
    """The chains of imports that go against a `layers` contract of import-linter, even those it ignores."""
    found = []
    for low, high in _forbidden_pairs(graph, contract):
        for module in _modules_in(graph, low):
            chains = _chains_from(graph, module)
            found += [" -> ".join(chains[each]) for each in _modules_in(graph, high) if each in chains]
    return sorted(found, key=len)


def _forbidden_pairs(graph, contract):
    for prefix in [f"{each}." for each in contract.get("containers", [])] or [""]:
        layers = []
        for layer in contract["layers"]:
            names = re.split(r" *[|:] *", layer)
            unknown = [name for name in names if name[0] != "(" and prefix + name not in graph]
            assert not unknown, f"no such layer: {unknown}"
            layers.append([prefix + name.strip("()") for name in names])
            if "|" in layer:
                yield from permutations(layers[-1], 2)
        for upper, lower in combinations(layers, 2):
            yield from product(lower, upper)


def _modules_in(graph, package):
    return [module for module in graph if f"{module}.".startswith(f"{package}.")]
