"""The benchmarks' known answers are right, and the docs show the results on file."""

from importlib import import_module

import numpy as np
import pytest
from scipy import special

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
    assert tables(tmp_path) == tables(ROOT / "docs"), "run python -m benchmarks report"


@pytest.mark.parametrize("tool", ["simulate", "references"])
def test_the_tools_find_what_they_import(benchmark_module, tool):
    assert callable(benchmark_module(tool).main)


def test_generated_probabilities_agree_with_counting(benchmark_module, monkeypatch):
    generated, size = benchmark_module("problems.generated"), 20_000
    monkeypatch.setattr(generated, "PROBABILITIES", (0.03, 0.1))  # large enough to count
    monkeypatch.setattr(generated, "MANY_INPUTS", (3,))
    monkeypatch.setattr(generated, "FEW_INPUTS", (2, 4))
    for seed in range(30):
        study, rng = generated.generate(seed), np.random.default_rng(seed)
        if study.correlation is None:
            columns = [law.rvs(size, random_state=rng) for law in study.inputs]
        else:
            pearson = 2 * np.sin(np.pi / 6 * study.correlation)
            unit = special.ndtr(rng.multivariate_normal(np.zeros(len(pearson)), pearson, size))
            columns = [law.ppf(u) for law, u in zip(study.inputs, unit.T, strict=True)]
        y = study.function(np.column_stack(columns))
        counted = np.mean(y < study.threshold if study.below else y > study.threshold)
        assert counted == pytest.approx(study.truth, abs=4 * np.sqrt(study.truth / size)), seed


@pytest.mark.parametrize(
    ("name", "solver"),
    [("diffusion", "skfem"), ("truss", "casadi"), ("reactor", "casadi"), ("wing", "torch")],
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
