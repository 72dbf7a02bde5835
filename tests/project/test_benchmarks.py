"""The benchmarks' known answers are right, and the docs show the results on file."""

from importlib import import_module

import numpy as np
import pytest

from tests.paths import ROOT


@pytest.fixture
def benchmark_module(monkeypatch):
    pytest.importorskip("resource")  # which Windows lacks
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.delenv("BENCHMARK_RESULTS", raising=False)
    return lambda name: import_module(f"benchmarks.{name}")


def test_the_docs_tables_are_those_of_the_results(benchmark_module, tmp_path):
    def tables(docs):
        return {path.name: path.read_text("utf-8") for path in (docs / "tables").iterdir()}

    benchmark_module("report").write_tables(tmp_path)
    assert tables(tmp_path) == tables(ROOT / "docs"), (
        "The results or the measured code have changed. Run `python -m benchmarks all FOLDER`, "
        "or `python -m benchmarks report` to withdraw the outdated figures."
    )


@pytest.mark.parametrize("tool", ["all", "simulate", "references", "speed"])
def test_the_tools_find_what_they_import(benchmark_module, tool):
    assert callable(benchmark_module(tool).main)


@pytest.fixture
def package(benchmark_module, monkeypatch, tmp_path):
    """Stand a small package and an empty folder of results in for the real ones."""
    provenance = benchmark_module("provenance")
    folder = tmp_path / "package"
    for part in ("committee", "cli"):
        (folder / part).mkdir(parents=True)
        (folder / part / "rule.py").write_text("def rule(x):\n    return 2 * x\n")
    monkeypatch.setattr(provenance, "PACKAGE", folder)
    monkeypatch.setattr(provenance, "CODE", {"study": ("committee",)})
    monkeypatch.setattr(provenance, "digest_of_part", provenance.digest_of_part.__wrapped__)
    monkeypatch.setattr(provenance, "commit", lambda: "abc1234")
    monkeypatch.setattr(benchmark_module("store"), "RESULTS", tmp_path / "results")
    return folder


@pytest.mark.parametrize(
    ("part", "source", "is_refused"),
    [
        ("committee", "def rule(x):\n    return 3 * x\n", True),
        ("committee", 'def rule(x):\n    """Double it."""\n    return (2*x)  # twice\n', False),
        ("cli", "def rule(x):\n    return 3 * x\n", False),
    ],
)
def test_only_a_change_of_the_learner_outdates_our_results(
    benchmark_module, package, part, source, is_refused
):
    store = benchmark_module("store")
    cases = store.cases(seed=[0, 1])
    store.run_missing("ours", cases, lambda seed: {"error": 1})
    store.run_missing("peer", cases, lambda seed: {"error": 1}, code=None)
    (package / part / "rule.py").write_text(source)

    assert [row["commit"] for row in store.read("peer")] == ["abc1234"] * 2
    if is_refused:
        with pytest.raises(store.NoResults):
            store.frame("ours")
    store.run_missing("ours", cases, lambda seed: {"error": 2})
    assert store.complete("ours", cases).error.tolist() == [2 if is_refused else 1] * 2


def test_an_interrupted_benchmark_gives_no_figure_and_resumes(benchmark_module, package):
    store = benchmark_module("store")
    cases = store.cases(seed=[0, 1, 2])
    with pytest.raises(ZeroDivisionError):
        store.run_missing("ours", cases, lambda seed: {"error": 1 / (1 - seed)})
    with pytest.raises(store.NoResults):
        store.complete("ours", cases)
    store.run_missing("ours", cases, lambda seed: {"error": 5})
    assert store.complete("ours", cases).error.tolist() == [1, 5, 5]


@pytest.mark.parametrize(
    ("name", "solver"),
    [("truss", "casadi"), ("reactor", "casadi"), ("wing", "torch")],
)
def test_gradients_agree_with_differences(benchmark_module, name, solver):
    pytest.importorskip(solver)
    simulator, rng = benchmark_module(f"simulators.{name}"), np.random.default_rng(0)
    laws = [law.distribution for law in simulator.INPUTS.values()]
    x = np.array([law.rvs(random_state=rng) for law in laws])
    step = 1e-3 * np.array([law.std() for law in laws]) * rng.normal(size=len(x))
    difference = (simulator.simulate(x + step) - simulator.simulate(x - step)) / 2
    assert simulator.simulate_with_gradients(x)[1] @ step == pytest.approx(difference, rel=1e-3)


def test_a_slender_wing_nears_thin_airfoil_theory(benchmark_module):
    wing = benchmark_module("simulators.wing")
    flat = np.r_[np.zeros(12), np.ones(12), np.zeros(11), 5000, 2]
    assert wing.simulate(flat)[0] == pytest.approx(2 * np.pi * np.radians(2), rel=0.01)


def test_the_gradient_process_has_the_runs_values_and_slopes(benchmark_module):
    X = np.random.default_rng(0).normal(size=(10, 2))
    y, dy = np.sin(X @ [1, 0.3]), np.outer(np.cos(X @ [1, 0.3]), [1, 0.3])
    step = np.array([2e-4, -1e-4])
    peer = benchmark_module("peers.gradient_enhanced").gradient_gp
    ahead, behind = np.split(peer(X, y, dy, np.vstack([X + step, X - step]), 0), 2)
    assert (ahead + behind) / 2 == pytest.approx(y, abs=1e-3)
    assert (ahead - behind) / 2 == pytest.approx(dy @ step, abs=1e-6)
