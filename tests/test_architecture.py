"""Imports run one way, between folders and inside them. Lazy imports and those for typing count too."""

import ast
import graphlib
from collections import defaultdict

from support import ROOT

MAY_IMPORT = {
    "models": set(),
    "netlist": {"models"},
    "formats": {"models", "netlist"},
    "engine": {"models", "netlist"},
    "frontend": {"models", "netlist", "formats", "engine"},
}
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for layer in MAY_IMPORT
    for path in sorted((ROOT / layer).rglob("*.py"))
}


def home(name):
    """The file that a dotted name comes from, as the parts of its path."""
    parts = name.split(".")[1:]
    parts = tuple(parts if parts[:1] and parts[0] in MAY_IMPORT else ["frontend", *parts])
    candidates = (parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__"))
    return next(candidate for candidate in candidates if candidate in TREES)


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (home(prefix + alias.name) for alias in node.names if (prefix + alias.name).startswith("ecsim"))


EDGES = {(file, target) for file, tree in TREES.items() for target in imports(tree)}


def test_a_layer_imports_only_those_below_it():
    assert len(EDGES) > 100
    assert [(a, b) for a, b in EDGES if b[0] not in MAY_IMPORT[a[0]] | {a[0]}] == []


def test_there_is_no_circle_among_the_files_and_folders_of_any_folder():
    graph = defaultdict(set)
    for file, target in EDGES:
        depth = 1 + next(k for k, (a, b) in enumerate(zip(file, target)) if a != b)
        graph[file[:depth]].add(target[:depth])
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_results_do_not_import_their_reports():
    assert [(a, b) for a, b in EDGES if a[:2] == ("frontend", "results") and b[:2] == ("frontend", "reports")] == []


def test_only_the_frontend_prints():
    for file, tree in TREES.items():
        assert file[0] == "frontend" or "print" not in {getattr(node, "id", "") for node in ast.walk(tree)}, file


def test_the_solvers_know_nothing_of_grids():
    used = {target for file, target in EDGES if file[:2] == ("engine", "solvers")}
    assert {target for target in used if target[:2] != ("engine", "solvers")} <= {("models", "arrays")}
