"""The manual's recipes, against the tools that they are for."""

import runpy
import socket
import subprocess
import sys
import time

import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool
from tests.paths import ROOT

RECIPES = ROOT / "examples" / "recipes"
SERVER = """
import functools, sys, umbridge
from aiohttp import web

class Product(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [2]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        a, b = parameters[0]
        return [[a * b, a + b]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Product("forward")], int(sys.argv[1]))
"""


def recipe(file, name):
    return runpy.run_path(str(RECIPES / f"{file}.py"))[name]


def bowl(X):
    return {"cost": (X.a - 0.3) ** 2 + (X.b - X.a) ** 2, "curve": np.outer(X.a * X.b, [1, 2, 3])}


@pytest.fixture(scope="module")
def points():
    return make_pool({"a": (0, 1), "b": (0, 1)}, 64, random_state=0)


@pytest.fixture(scope="module")
def surrogate(points):
    return CommitteeRegressor(0, random_state=0).fit(points[:24], bowl(points[:24])).freeze()


@pytest.fixture
def url():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server:
        while True:
            assert server.poll() is None
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
        server.kill()


def study(oracle, points):
    return CAS4DLRegressor(CommitteeRegressor(0), oracle=oracle, n_samples=[12]).fit(points)


def test_a_umbridge_model_as_the_simulator(url, points, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    model = study(recipe("umbridge_simulator", "umbridge_oracle")(url, "forward"), points)
    a, b = model.X_.T
    assert_allclose(model.y_, np.column_stack([a * b, a + b]))


def test_an_fmu_as_the_simulator(surrogate, points, tmp_path):
    surrogate.to_fmu(path := tmp_path / "bowl.fmu", ranges={"a": (0, 1), "b": (0, 1)})
    model = study(recipe("fmu_simulator", "fmu_oracle")(path, ["cost"], 1.0), points)
    a, b = model.X_.T
    assert_allclose(np.ravel(model.y_), (a - 0.3) ** 2 + (b - a) ** 2, atol=1e-3)


def test_openmdao_finds_the_least_with_the_surrogates_derivatives(surrogate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = om.Problem(reports=False, driver=om.ScipyOptimizeDriver(disp=False, tol=1e-10))
    component = recipe("openmdao_component", "SurrogateComponent")(surrogate=surrogate)
    problem.model.add_subsystem("bowl", component, promotes=["*"])
    for name in "ab":
        problem.model.add_design_var(name, lower=0.1, upper=0.9)
    problem.model.add_objective("cost")
    problem.setup()
    problem["a"], problem["b"] = 0.8, 0.5
    problem.run_driver()
    assert_allclose([problem["a"], problem["b"]], 0.3, atol=5e-3)
    slopes = problem.compute_totals("curve", "a")["curve", "a"]
    assert_allclose(slopes.ravel(), [0.3, 0.6, 0.9], rtol=2e-2)
