import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_cas4dl.transforms import decompose, is_outlier, suits_logarithm, upper_side


@pytest.mark.parametrize(
    ("law", "suits"),
    [
        (stats.loguniform(1, 100), True),
        (stats.lognorm(1), True),
        (stats.loguniform(1, 2), False),
        (stats.uniform(0.001, 1), False),
        (stats.expon(), False),
        (stats.norm(), False),
    ],
)
def test_inputs_that_spread_over_decades_suit_a_logarithm(law, suits):
    column = law.ppf(np.linspace(0.001, 0.999, 500))
    assert suits_logarithm(column) == suits
    assert suits_logarithm(-column) == suits


def test_modes_are_the_principal_components_in_the_given_norm():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 8)) + 5
    norm_weights = rng.uniform(0.5, 2, 8)
    modes = decompose(Y, np.ones(30), np.diag(norm_weights), tol=1e-6)
    singular = np.linalg.svd((Y - Y.mean(0)) * np.sqrt(norm_weights), compute_uv=False)
    assert_allclose(modes.sizes, singular[:3] / np.linalg.norm(singular))
    assert_allclose(modes.center + modes.coefficients(Y) @ modes.shapes, Y)


@pytest.mark.parametrize("slope", [0.1, 10.0])
def test_a_jump_is_found_even_under_a_steep_trend(slope):
    X = np.random.default_rng(0).random((80, 2))
    is_above = X[:, 0] > 0.6
    smooth = slope * X[:, 1] + 0.05 * np.sin(3 * X[:, 0])
    assert_array_equal(upper_side(X, smooth + is_above, np.arange(80)), is_above)
    assert upper_side(X, smooth, np.arange(80)) is None


def test_outliers_lie_beyond_a_gap_and_may_be_the_majority():
    distances = np.array([1e9, 2.0, 1e9, 1e9, 1.0, 1e9, 3.0, 1e9, 1e9, 1e9])
    assert_array_equal(is_outlier(distances, factor=100), distances == 1e9)


def test_neither_many_decades_nor_late_runs_near_the_centre_make_outliers():
    assert not is_outlier(np.geomspace(1, 1e20, 30), factor=100).any()
    crowded = np.append(np.linspace(1, 2, 10), np.linspace(1e-12, 2e-12, 40))
    assert not is_outlier(crowded, factor=100).any()
