"""Intervals, noise and failures, against laws that are known exactly."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.impute import SimpleImputer
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_cas4dl import make_pool, uq
from sklearn_cas4dl.predictive import ErrorShape, Predictive
from sklearn_cas4dl.uq import _population, _sobol, _statistics


@pytest.fixture(scope="module")
def square():
    return make_pool([(0, 1)] * 2, 256, random_state=0)


class Exact:
    def __init__(self, function, names=None):
        self.function = function
        self.output_names_ = names

    def fit(self, X, y):
        return self

    def predict(self, X, return_std=False):
        values = self.function(X)
        return (values, np.zeros_like(values)) if return_std else values


class Failing(Exact):
    """Runs fail where x0 > 0.75, and the prediction there is wild."""

    y_ = range(30)
    failures_ = range(10)

    def __init__(self, accidents=0.0):
        super().__init__(lambda X: np.where(X[:, 0] > 0.75, 1e6, X.sum(1)))
        self.accidents = accidents

    def failure_probability(self, X):
        return np.where(X[:, 0] > 0.75, 1, self.accidents)


@pytest.fixture
def noisy(monkeypatch):
    """Every model gives x0 exactly, and knows from 100 runs that its noise is 0.3."""
    shape = replace(ErrorShape.unknown(1), common_share=0.01)

    def account(model, X):
        std = np.full((len(X), 1), 0.3)
        return Predictive(X[:, :1], std, X, (), lambda: 0.09, lambda: shape, list)

    monkeypatch.setattr(_population, "predictive_of", account)


@pytest.mark.parametrize("confidence", [0.8, 0.999])
def test_a_means_interval_is_that_of_bayesian_quadrature(square, confidence):
    model = GaussianProcessRegressor(RBF(0.3), optimizer=None).fit(square[:8], square[:8, 0])
    mean, covariance = model.predict(square, return_cov=True)
    exact = stats.norm.interval(confidence, mean.mean(), np.sqrt(covariance.mean()))
    found = uq.mean(model, square, confidence=confidence)
    assert_allclose([found.low, found.high], exact, atol=0.15 * np.ptp(exact))


def test_indices_intervals_are_as_wide_as_the_spread_of_exact_draws(square):
    model = GaussianProcessRegressor(RBF(0.6), optimizer=None)
    model.fit(square[:8], square[:8] @ [2, 1])
    steps = (np.arange(12) + 0.5) / 12
    grid = np.reshape(np.meshgrid(steps, steps, indexing="ij"), (2, -1)).T
    draws = model.sample_y(grid, 1000).reshape(12, 12, -1)
    totals = draws.var(axis=0).mean(axis=0) / draws.var(axis=(0, 1))
    exact = np.quantile(totals, [0.025, 0.975])
    found = uq.sobol_indices(model, square, 0)
    assert_allclose([found.total_low[0], found.total_high[0]], exact, atol=0.3 * np.ptp(exact))


def test_errors_of_unknown_correlation_may_change_the_indices(square):
    class Tilted:
        """Predicts x0 + x1 for the truth 1.2 x0 + 0.8 x1, and owns up to it."""

        def predict(self, X, return_std=False):
            return (X.sum(1), np.full(len(X), 0.05)) if return_std else X.sum(1)

    found = uq.sobol_indices(Tilted(), square, 0)
    truth = np.array([1.44, 0.64]) / 2.08
    assert np.all((found.total_low > 0) & (found.total_low < truth) & (truth < found.total_high))


def test_a_new_run_has_its_noise(noisy, square):
    def tail(threshold, noise=0.3):
        return stats.norm.sf(threshold, square[:, 0], noise).mean()

    risk = uq.exceedance_probability(None, square, 1.2)
    assert risk.value == pytest.approx(tail(1.2), rel=0.01)
    assert risk.low < tail(1.2, noise=0.27) < tail(1.2, noise=0.33) < risk.high
    assert tail(uq.quantile(None, square, 0.99).value) == pytest.approx(0.01, rel=0.02)
    assert uq.variance(None, square).value == pytest.approx(1 / 12 + 0.09, rel=0.01)
    assert uq.exceedance_probability(None, square, 1.2, noise=False).value == 0


def test_one_row_gives_the_law_of_a_run_there(noisy):
    found = uq.quantile(None, [[2.0, 0.0]], [0.1, 0.9])
    assert_allclose(found.value, stats.norm(2, 0.3).ppf([0.1, 0.9]), atol=1e-3)


@pytest.mark.parametrize("accidents", [0.0, 0.6])
def test_statistics_are_over_the_part_that_runs(square, accidents):
    model = make_pipeline(FunctionTransformer(), Failing(accidents))
    found = uq.mean(model, square)
    assert_allclose([found.low, found.value, found.high], 0.375 + 0.5, atol=0.01)
    assert found.running_share == pytest.approx(0.75 * (1 - accidents))


def test_indices_are_over_the_part_that_runs(square):
    found = uq.sobol_indices(Failing(), square, 0)
    assert_allclose([found.first_order, found.total], [[9 / 25, 16 / 25]] * 2, atol=0.02)
    assert found.running_share == 0.75


def test_a_probabilitys_bounds_allow_for_all_or_none_of_the_failing_part(square):
    risk = uq.exceedance_probability(Failing(), square, 0.875)
    assert_allclose([risk.low, risk.value, risk.high], [0.375, 0.5, 0.625], atol=0.03)


def test_outputs_are_chosen_by_name_or_position(square):
    model = Exact(lambda X: X @ [[1, 0, 0], [0, 2, 4]], ["peak", "wave[0]", "wave[1]"])
    assert_allclose(uq.mean(model, square, output="wave").value, [1, 2], atol=1e-3)
    assert uq.quantile(model, square, [0.1, 0.5, 0.9], output="wave").low.shape == (3, 2)
    assert uq.exceedance_probability(model, square, 1, output=-1).value == 0.75
    indices = uq.sobol_indices(model, square, 0, output="wave[0]")
    assert_allclose(indices.total, [0, 1], atol=0.01)
    assert indices.output_names == ["wave[0]"]
    with pytest.raises(ValueError, match=r"one of \['peak', 'wave'\]"):
        uq.mean(model, square, output="trough")


def test_the_sample_grows_until_a_heavy_tails_indices_settle(monkeypatch):
    X = make_pool([stats.lognorm(0.3)] * 3, 1024, random_state=0)
    powers = np.array([2, 1, -1])
    moments = np.mean(X ** (2 * powers), axis=0) / np.mean(X**powers, axis=0) ** 2
    truth = (1 - 1 / moments) / (1 - 1 / moments.prod())
    model = Exact(lambda X: np.prod(X**powers, axis=1))
    found = uq.sobol_indices(model, X, 0)
    assert found.n_points > 8192
    assert_allclose(found.total, truth, atol=0.02)

    monkeypatch.setattr(_sobol, "MOST_PREDICTIONS", 20_000)
    with pytest.warns(ConvergenceWarning, match="not settled at 2,048"):
        early = uq.sobol_indices(model, X, 0)
    assert np.max(early.total_high - early.total_low) > 0.02


def test_a_constant_output_has_no_indices(square):
    found = uq.sobol_indices(Exact(lambda X: np.full(len(X), 0.1)), square, 0)
    assert not found.total_high.any()


def test_a_fields_quantiles_are_exact_in_little_memory(monkeypatch, rng):
    monkeypatch.setattr(_statistics, "MOST_HELD", 2**17)
    monkeypatch.setattr(_statistics, "CELLS_AT_ONCE", 2**14)
    monkeypatch.setattr(_population, "CELLS_AT_ONCE", 2**14)
    monkeypatch.setattr(_population, "DRAWN_CELLS", 2**14)
    X = rng.random((10_000, 2))
    modes = rng.normal(size=(2, 100))
    model = Exact(lambda X: np.reshape(X @ modes, (-1, 10, 10)))
    tracemalloc.start()
    found = uq.quantile(model, X, 0.90005)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    values = model.predict(X)
    assert_allclose(found.value, np.sort(values, axis=0)[9000])
    assert peak < values.nbytes


def test_a_pipeline_that_fills_gaps_takes_a_sample_with_gaps(rng):
    X = rng.random((200, 2))
    X[::7, 0] = np.nan
    model = make_pipeline(SimpleImputer(), BayesianRidge()).fit(X, X[:, 1])
    assert uq.mean(model, X).value == pytest.approx(model.predict(X).mean())
