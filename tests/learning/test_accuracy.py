"""The defaults, end to end. The benchmarks hold the full figures."""

import numpy as np
import pandas as pd
import pytest

from sklearn_cas4dl import CAS4DLRegressor, make_pool, metrics, problems
from tests.helpers import error, smooth

pytestmark = pytest.mark.full_training


def test_borehole_in_physical_units():
    pool, test = (make_pool(problems.BOREHOLE_BOUNDS, random_state=seed) for seed in (0, 1))
    model = CAS4DLRegressor(oracle=problems.borehole, n_samples=200, random_state=0).fit(pool)
    (mean, std), truth = model.predict(test, return_std=True), problems.borehole(test)
    assert error(mean, truth) < 5e-4
    assert 0.8 < np.mean(np.abs(mean - truth) < 1.96 * std) < 1
    assert 1 / 3 < model.history_[-1]["error_estimate"] / error(mean, truth) < 3


AWKWARD = {
    "clean": (lambda X: X, lambda X: X),
    "lists": (np.ndarray.tolist, lambda X: X),
    "float32": (lambda X: X.astype(np.float32), lambda X: X),
    "integers": (lambda X: np.round(X * 1e9).astype(int), lambda X: X / 1e9),
    "scales": (lambda X: X * [1e-15, 1e15], lambda X: X / [1e-15, 1e15]),
    "offset": (lambda X: X + 1e8, lambda X: X - 1e8),
    "constant column": (lambda X: np.insert(X, 2, 0.1, axis=1), lambda X: X),
    "index": (lambda X: pd.DataFrame(X, np.arange(len(X))[::-1] // 2, ["a", "b"]), lambda X: X),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_input_is_learned_as_well_as_clean(kind):
    disguise, reveal = AWKWARD[kind]
    pool, test = (make_pool([(-1, 1)] * 2, 1024, random_state=seed) for seed in (0, 1))
    model = CAS4DLRegressor(oracle=lambda X: smooth(reveal(X)), n_samples=[25, 50], random_state=0)
    assert error(model.fit(disguise(pool)).predict(disguise(test)), smooth(test)) < 2e-5


def test_a_constant_output(pool):
    model = CAS4DLRegressor(oracle=lambda X: np.full(len(X), 0.3), n_samples=20).fit(pool)
    mean, std = model.predict(pool, return_std=True)
    assert np.abs(mean - 0.3).max() < 1e-15
    # After one run another may differ by its size, and each further equal run halves that.
    assert std == pytest.approx(0.3 / 2**19)


def test_a_field_with_error_bars(field_study):
    model, pde = field_study
    test = make_pool([(-1, 1)] * 2, 128, random_state=1)
    (mean, std), truth = model.predict(test, return_std=True), pde(test)
    bochner = metrics.relative_bochner_error(truth, mean, pde.mass)
    assert bochner < 1e-5
    assert 0.1 < model.history_[-1]["error_estimate"] / bochner < 10
    inside = truth[0] > 0
    assert np.mean(np.abs(mean - truth)[:, inside] < 1.96 * std[:, inside]) > 0.8
    assert not mean[:, ~inside].any()
    assert model.estimator_.n_modes_ < 12
