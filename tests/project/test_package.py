import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_cas4dl

ROOT = Path(sklearn_cas4dl.__file__).parent
BASE = {"tables", "storage", "surrogate", "gp", "transforms", "predictive"}
CORE = BASE | {"pools", "sampling", "network", "committee", "oracles", "goals", "learning"}
CORE |= {"journal"}
MAY_IMPORT = {
    "surrogate": {"storage", "tables"},
    "transforms": {"storage", "surrogate"},
    "gp": {"storage", "surrogate", "transforms"},
    "predictive": {"storage", "surrogate", "tables", "transforms"},
    "_base": BASE,
    "pools": {"tables"},
    "journal": {"tables"},
    "oracles": {"journal", "tables"},
    "network": BASE,
    "committee": BASE | {"network"},
    "sampling": {"gp", "storage", "surrogate", "tables"},
    "goals": BASE | {"pools", "sampling"},
    # It stands beside the layers: it builds any part's objects from what earlier releases wrote.
    "migrations": CORE | {"persistence"},
    "learning": CORE | {"migrations", "uq"},
    "persistence": CORE | {"migrations"},
    "metrics": {"pools", "tables"},
    "paper": {"learning", "metrics", "network", "problems"},
    "uq": BASE,
    "plotting": {"goals", "predictive", "tables", "uq"},
    "report": {"goals", "learning", "oracles", "plotting", "pools", "predictive", "tables", "uq"},
    "cli": CORE | {"migrations", "persistence", "report"},
    "__main__": {"cli"},
}
# Only a file of format 1 makes Surrogate.load call upwards, and only when it is opened.
UPWARD = {("surrogate", "persistence")}


def test_imports_point_one_way():
    """Each part may import the shared private modules, and the parts listed for it."""
    edges = set()
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        package = ".".join(["top", *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level and parts != ("__init__",):
                module = resolve_name("." * node.level + (node.module or ""), package)
                edges |= {(parts[0], f"{module}.{name.name}".split(".")[1]) for name in node.names}
    public = {(a, b) for a, b in edges if a != b and not b.startswith("_")}
    assert ("learning", "oracles") in public
    assert {(a, b) for a, b in public if b not in MAY_IMPORT.get(a, ())} == UPWARD


@cache
def modules():
    return list(_modules())


def _modules():
    for path in ROOT.rglob("*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        name = package if path.stem == "__init__" else f"{package}.{path.stem}"
        yield name, package, ast.parse(path.read_text())


def imports_that_run(node):
    """Late ones count too, but not those that are only for type checkers."""
    if isinstance(node, ast.ImportFrom) and node.level:
        yield node
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports_that_run(child)


def test_no_files_import_each_other_in_a_circle():
    trees = {name: (package, tree) for name, package, tree in modules()}
    graph = {name: set() for name in trees}
    for name, (package, tree) in trees.items():
        for node in imports_that_run(tree):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for inner in (f"{module}.{alias.name}" for alias in node.names):
                graph[name].add(inner if inner in trees else module)
    graph["sklearn_cas4dl.surrogate._surrogate"].remove("sklearn_cas4dl.persistence")
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the circle


def test_no_two_classes_share_a_name():
    trees = [tree for _, _, tree in modules()]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_all_lists_only_the_reference():
    reference = set(re.findall(r"\w+", next(ROOT.parent.glob("docs/**/api.rst")).read_text()))
    packages = {package for _, package, _ in modules()}
    listed = {name for at in packages for name in getattr(import_module(at), "__all__", ())}
    assert listed - reference == {"main"}  # the command's entry point


def modules_after(code):
    script = f"import sys; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_no_extra_is_imported():
    parts = "metrics, paper, plotting, problems, uq"
    loaded = modules_after(f"from sklearn_cas4dl import *; from sklearn_cas4dl import {parts}")
    assert not loaded & {"matplotlib", "skfem", "Tasmanian", "distributed", "dask", "smt"}


def test_sampling_and_oracles_need_no_torch():
    loaded = modules_after("from sklearn_cas4dl import ChristoffelSampler, PointwiseOracle")
    assert "torch" not in loaded


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(ImportError, match=r"\[pde\]"):
        sklearn_cas4dl.problems.ParametricDiffusion(2)
