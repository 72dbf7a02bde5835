"""The goals' process, given the simulator's gradients."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

from sklearn_cas4dl import CAS4DLRegressor, make_pool
from sklearn_cas4dl.goals import Exceedance, Optimum
from sklearn_cas4dl.goals._quantity import Quantity
from sklearn_cas4dl.gp import light_process

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wave(X):
    """A function of the first input's logarithm, and its gradient."""
    phase = np.log(X[:, 0]) + X[:, 1:] @ [0.7, -0.4]
    by_input = np.column_stack([1 / X[:, 0], np.tile([0.7, -0.4], (len(X), 1))])
    return np.sin(phase)[:, None], (np.cos(phase)[:, None] * by_input)[:, None]


def embed(X):
    return np.column_stack([np.log(X[:, 0]), X[:, 1:]])


@pytest.fixture
def runs_and_tests(rng):
    X = rng.normal(size=(216, 3))
    X[:, 0] = np.exp(X[:, 0])
    return X[:16], X[16:]


def error_of(process, X):
    return np.sqrt(np.mean((process.mean(X) - wave(X)[0]) ** 2))


def test_derivatives_sharpen_the_process_and_its_bars_hold(runs_and_tests, rng):
    X, tests = runs_and_tests
    Y, dY = wave(X)
    dY[rng.random(dY.shape) < 0.1] = np.nan
    process = light_process(embed, X, Y, dY=dY)
    assert error_of(process, tests) < error_of(light_process(embed, X, Y), tests) / 2
    mean, variance = process.predict(tests)
    assert np.mean(abs(mean - wave(tests)[0]) < 2.5 * np.sqrt(variance)) > 0.9


def test_gradients_of_the_wrong_sign_do_little_harm(runs_and_tests):
    X, tests = runs_and_tests
    Y, dY = wave(X)
    misled, plain = light_process(embed, X, Y, dY=-dY), light_process(embed, X, Y)
    assert error_of(misled, tests) < 1.5 * error_of(plain, tests)


def test_a_function_of_the_outputs_follows_the_chain_rule(rng):
    Y, dY = rng.uniform(1, 2, (5, 3)) * [1e6, 1e-3, 1], rng.normal(size=(5, 3, 2))
    dY *= Y[:, :, None]
    dY[:, 2], dY[0, 1, 1] = np.nan, np.nan  # the third output is not used
    expected = dY[:, 0] * Y[:, [1]] + dY[:, 1] * Y[:, [0]]
    product = Quantity(lambda Y: Y[:, 0] * Y[:, 1], None)
    np.testing.assert_allclose(product.gradients(Y, dY), expected, rtol=1e-5)


class Idle(DummyRegressor):
    """Leaves the answer to the goal's own process."""

    def fit(self, X, y, sample_weight=None, dy=None):
        return super().fit(X, y, sample_weight)


def answers(function, gradient, goal, n_samples):
    """Return the answer from values alone, and then with gradients."""
    pool = make_pool(goal.inputs, 256, random_state=0)
    settings = {"goal": goal, "n_samples": n_samples, "random_state": 0}
    oracles = {False: function, True: lambda X: (function(X), gradient(X))}
    for jac, oracle in oracles.items():
        yield (CAS4DLRegressor(Idle(), oracle=oracle, jac=jac, **settings).fit(pool).answer_)


def test_gradients_narrow_an_exceedance():
    center = np.linspace(0.5, 1.5, 6)
    goal = Exceedance(
        -stats.ncx2.isf(1e-3, 6, center @ center), below=True, inputs=[stats.norm()] * 6
    )
    plain, helped = answers(
        lambda X: -np.square(X - center).sum(1), lambda X: 2 * (center - X), goal, [10, 14, 18]
    )
    assert helped.low < 1e-3 < helped.high
    assert helped.value == pytest.approx(1e-3, rel=0.05)
    assert helped.high - helped.low < (plain.high - plain.low) / 4


def test_gradients_of_the_outputs_serve_a_function_of_them():
    mixing = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, -1, 1, 1]]) / 2
    goal = Exceedance(
        np.exp(3), output=lambda Y: np.exp(np.hypot(*np.arcsinh(Y).T)), inputs=[stats.norm()] * 6
    )
    plain, helped = answers(
        lambda X: np.sinh(X @ mixing.T),
        lambda X: np.cosh(X @ mixing.T)[:, :, None] * mixing,
        goal,
        [10, 20],
    )
    assert helped.low < stats.chi2.sf(9, 2) < helped.high
    assert helped.high - helped.low < (plain.high - plain.low) / 2


def test_gradients_speed_a_search():
    best = np.linspace(-0.5, 0.5, 5)
    plain, helped = answers(
        lambda X: -np.cosh(2 * (X - best)).sum(1),
        lambda X: -2 * np.sinh(2 * (X - best)),
        Optimum(maximize=True, inputs=[(-1, 1)] * 5),
        [8, 10, 12, 14],
    )
    assert -5 - helped.value < (-5 - plain.value) / 10
