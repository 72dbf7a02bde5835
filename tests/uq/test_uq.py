import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures

from sklearn_cas4dl import CommitteeRegressor, make_pool, uq
from tests.helpers import quick_study, small_network, smooth

V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
VARIANCE = V1 + V2 + V13


def test_ishigami_indices_and_moments(ishigami_study):
    model, pool = ishigami_study
    indices = uq.sobol_indices(model, pool, random_state=0)
    assert_allclose(indices.first_order, np.array([V1, V2, 0]) / VARIANCE, atol=0.01)
    assert_allclose(indices.total, np.array([V1 + V13, V2, V13]) / VARIANCE, atol=0.01)
    assert indices.names == ["x1", "x2", "x3"]
    assert uq.mean(model, pool).value == pytest.approx(3.5, abs=1e-3)
    assert uq.variance(model, pool).value == pytest.approx(VARIANCE, rel=1e-3)


def test_ishigami_gradient(ishigami_study):
    model, pool = ishigami_study
    x1, x2, x3 = pool[:100].to_numpy().T
    exact = [np.cos(x1) * (1 + 0.1 * x3**4), 7 * np.sin(2 * x2), 0.4 * np.sin(x1) * x3**3]
    assert_allclose(uq.gradient(model, pool[:100]), np.transpose(exact), atol=1e-4)


class Biased:
    """Predicts x + 0.05 for the truth x, and owns up to it."""

    def predict(self, X, return_std):
        return X[:, 0] + 0.05, np.full(len(X), 0.03)


@pytest.mark.parametrize(
    ("statistic", "arguments", "value", "truth"),
    [
        (uq.mean, (), 2 / 3 + 0.05, 2 / 3),
        (uq.variance, (), 1 / 18, 1 / 18),
        (uq.quantile, ([0.25, 0.81],), [0.55, 0.95], [0.5, 0.9]),
        (uq.exceedance_probability, (0.55,), 0.75, 1 - 0.55**2),
    ],
)
def test_statistics_of_a_triangular_law(statistic, arguments, value, truth):
    X = make_pool([(0, 1)], random_state=0)
    estimate = statistic(Biased(), X, *arguments, sample_weight=X[:, 0])
    assert_allclose(estimate.value, value, atol=1e-3)
    assert np.all((estimate.low < truth) & (truth < estimate.high))
    assert np.all(estimate.high - estimate.low < 0.15)


def test_sampling_error_matches_theory(rng):
    estimate = uq.mean(Biased(), rng.normal(size=(10_000, 1)))
    assert estimate.sampling_std == pytest.approx(0.01, rel=0.5)


def test_indices_of_several_outputs_and_of_one_input(pool):
    model = LinearRegression().fit(pool, pool @ [[1, 0], [2, 1]])
    assert_allclose(uq.sobol_indices(model, pool, 0).total, [[0.2, 0.8], [0, 1]], atol=0.01)
    model.fit(pool[:, :1], pool[:, 0])
    assert_allclose(uq.sobol_indices(model, pool[:, :1], 0).first_order, [1], atol=0.01)


@pytest.mark.parametrize("inside", [lambda X: X[:, 0] < X[:, 1], lambda X: (X**2).sum(1) < 1])
def test_indices_of_a_constrained_pool_are_refused(inside):
    X = make_pool([(-1, 1)] * 2, constraint=inside, random_state=0)
    with pytest.raises(ValueError, match="x0 and x1 are dependent"):
        uq.sobol_indices(LinearRegression().fit(X, X[:, 0]), X, n_points=64)


def test_indices_of_a_correlated_pool_are_refused():
    X = make_pool(dict.fromkeys("abc", (0, 1)), 256, correlation={("a", "c"): -0.6}, random_state=0)
    with pytest.raises(ValueError, match="a and c are dependent"):
        uq.sobol_indices(LinearRegression().fit(X, X.b), X, n_points=64)


@pytest.mark.parametrize(
    ("estimator", "n_outputs"),
    [
        (small_network(dtype="float32"), 1),
        (make_pipeline(MinMaxScaler(), small_network()), 2),
        (CommitteeRegressor(), 1),
        (CommitteeRegressor(1), 6),
    ],
)
def test_export_and_gradient_in_the_users_units(pool, rng, estimator, n_outputs):
    units = np.array([1e3, 1e-2])
    X, y = 5 + pool * units, 30 + 10 * smooth(pool) + 0.3 * rng.normal(size=256)
    y = y if n_outputs == 1 else np.outer(y, np.arange(1, n_outputs + 1))
    model = quick_study(estimator=estimator, n_samples=[30]).fit(X, y)
    assert_allclose(model.to_torch()(torch.tensor(X)), model.predict(X), rtol=1e-10)
    steps = 1e-4 * np.diag(units)
    numeric = np.stack([(model.predict(X + h) - model.predict(X - h)) / 2e-4 for h in steps], -1)
    assert_allclose(uq.gradient(model, X) * units, numeric, rtol=1e-4, atol=1e-4)


def test_a_nonlinear_pipeline_is_not_exported_wrongly(pool):
    model = quick_study(estimator=make_pipeline(PolynomialFeatures(), small_network()))
    with pytest.raises(TypeError, match="no torch form"):
        model.fit(pool, smooth(pool)).to_torch()


@pytest.mark.parametrize("threshold", [-9.0, -4.5, -3.2, 3.2, 4.5, 9.0])
def test_a_tail_that_the_sample_hardly_sees_is_inside_the_bounds(rng, threshold):
    estimate = uq.exceedance_probability(Biased(), rng.normal(size=(2000, 1)), threshold)
    assert estimate.low <= stats.norm.sf(threshold) <= estimate.high
    assert 1e-3 < estimate.high - estimate.low < 1e-2
