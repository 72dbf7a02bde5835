"""``output=`` as a function of all the outputs, or as a study file's formula."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals import Exceedance, Optimum
from sklearn_cas4dl.goals._composed import ComposedProcess, fit_composed
from sklearn_cas4dl.goals._quantity import Quantity
from sklearn_cas4dl.plotting import ExceedanceDisplay
from sklearn_cas4dl.tables import Outputs
from tests.helpers import Counting

NORMALS = [stats.norm()] * 2


def study(oracle, goal, n_samples, **settings):
    return CAS4DLRegressor(
        Ridge(), oracle=oracle, goal=goal, n_samples=n_samples, random_state=0, **settings
    )


def same(X):
    return X


def test_a_probability_through_a_function_with_corners():
    goal = Exceedance(4.0, output=lambda Y: abs(Y).max(1), inputs=NORMALS)
    model = study(same, goal, [8, 12]).fit(make_pool(NORMALS, 256, random_state=0))
    truth = 1 - (1 - 2 * stats.norm.sf(4)) ** 2
    assert model.answer_.low <= truth <= model.answer_.high < 1.3 * truth
    assert np.array_equal(ExceedanceDisplay.from_estimator(model).y, abs(model.y_).max(1))


def test_a_least_misfit_is_saved_without_its_code_and_goes_on(tmp_path):
    times, inputs = np.linspace(0, 2, 20), [(1, 5), (0, 2)]

    def misfit(Y):
        return np.square(Y - 3 * np.exp(-0.5 * times)).sum(1)

    oracle = Counting(lambda X: X[:, [0]] * np.exp(-X[:, [1]] * times))
    pool = make_pool(inputs, 256, random_state=0)
    model = study(oracle, Optimum(output=misfit, inputs=inputs), [10]).fit(pool)
    with pytest.warns(UserWarning, match="output"):
        save(model, tmp_path / "model")
    loaded = load(tmp_path / "model").set_params(oracle=oracle, warm_start=True, n_samples=[14, 18])
    assert not loaded.goal.report(loaded, {}).displays
    with pytest.raises(TypeError, match="output is code and was not saved"):
        loaded.fit(pool)
    assert len(oracle.points) == 10
    answer = loaded.set_params(goal__output=misfit).fit(pool).answer_
    assert answer.value == misfit(loaded.y_).min()
    np.testing.assert_allclose(answer.x, [3, 0.5], atol=0.02)


def test_the_way_that_predicts_left_out_runs_better_wins(rng):
    X = rng.uniform(-1, 1, (24, 2))
    cone = Quantity(lambda Y: np.hypot(*Y.T), None)
    assert fit_composed(cone, same, X, X, 0.5, 1) is not None
    rough = rng.normal(size=24)
    cancelling = np.column_stack([rough, np.sin(X[:, 0]) - rough])
    assert fit_composed(Quantity(lambda Y: Y.sum(1), None), same, X, cancelling, 0, 1) is None


def test_a_linear_function_gets_the_outputs_variances_exactly(rng):
    X, points, weights = rng.uniform(-1, 1, (12, 2)), rng.uniform(-2, 2, (9, 2)), np.array([2, -3])
    Y = np.sin(3 * X)
    model = ComposedProcess(lambda Y, points: Y @ weights, same, X, Y, Y @ weights)
    variances = model.group.predict(points)[1]
    expected = model.widening * variances @ (weights * Y.std(0)) ** 2
    np.testing.assert_allclose(model.predict(points)[1][:, 0], expected)


def test_a_function_that_returns_no_column_is_refused_and_the_runs_are_kept(pool):
    oracle = Counting(same)
    model = study(oracle, Optimum(output=lambda Y: Y.sum()), [4, 12])
    with pytest.raises(ValueError, match="must return one number a row"):
        model.fit(pool)
    assert len(oracle.points) == len(model.y_) == 4


STUDY = """command = ["true"]
runs = 9
inputs = { a = [0, 1], b = [0, 1] }
derived = { twice = "2 * a" }
[outputs]
curve = { column = "T" }
load = { after = "load =" }
share = { formula = "curve / load" }
peak = { formula = "max(share) + twice" }
[goal]
kind = "exceedance"
output = "peak"
threshold = 2
"""


def test_a_study_files_formula_is_known_to_its_goal(rng):
    goal = clone(StudyFile.of_text(Path("study.toml"), STUDY).goal())
    names = ["curve[0]", "curve[1]", "load", "share[0]", "share[1]", "peak"]
    quantity, X, Y = (
        Quantity(goal.output, Outputs((6,), names)),
        rng.random((5, 2)),
        rng.random((5, 6)),
    )
    np.testing.assert_allclose(quantity.formula(Y, X), Y[:, :2].max(1) / Y[:, 2] + 2 * X[:, 0])
    assert goal.signature() == goal.set_params(output="peak").signature()
