import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_cas4dl

ROOT = Path(sklearn_cas4dl.__file__).parent
BASE = {"tables", "storage", "surrogate", "gp"}
CORE = BASE | {"pools", "sampling", "network", "committee", "oracles", "goals", "learning"}
CORE |= {"journal"}
MAY_IMPORT = {
    "surrogate": {"storage", "tables"},
    "gp": {"storage", "surrogate"},
    "_base": BASE,
    "pools": {"tables"},
    "journal": {"tables"},
    "oracles": {"journal", "tables"},
    "network": BASE,
    "committee": BASE | {"network"},
    "sampling": {"gp", "storage", "surrogate"},
    "goals": BASE | {"pools", "sampling"},
    "learning": CORE,
    "persistence": CORE,
    "metrics": {"pools", "tables"},
    "paper": {"learning", "metrics", "network", "problems"},
    "uq": BASE,
    "plotting": {"goals", "tables", "uq"},
    "report": {"goals", "oracles", "plotting", "pools", "tables", "uq"},
    "cli": CORE | {"persistence", "report"},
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
