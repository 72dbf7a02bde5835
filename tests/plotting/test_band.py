import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from sklearn_cas4dl.plotting import PredictiveBandDisplay


def show(*arguments, **options):
    return PredictiveBandDisplay.from_estimator(*arguments, ax=Figure(), **options)


@pytest.fixture
def process(rng):
    X = pd.DataFrame(rng.random((9, 2)), columns=["a", "b"])
    Y = np.outer(X.a + X.b**2, [1, 2, 3])
    model = GaussianProcessRegressor(RBF(0.5), optimizer=None).fit(X, Y)
    model.output_names_ = ["peak", "wave[0]", "wave[1]"]
    return model, X


def test_a_sweep_shows_the_models_band_at_the_other_inputs_medians(process):
    model, X = process
    display = show(model, X, "b", output="wave[1]", confidence=0.8, n_draws=3)
    line = pd.DataFrame({"a": X.a.median(), "b": np.linspace(X.b.min(), X.b.max(), 200)})
    mean, std = model.predict(line, return_std=True)
    assert_allclose(display.run_band.T, stats.norm.interval(0.8, mean[:, 2], std[:, 2]), atol=1e-6)
    assert_allclose(display.ax_.lines[0].get_xydata().T, [line.b, mean[:, 2]])
    assert len(display.ax_.lines) == 4
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("b", "wave[1]")


def test_one_row_shows_a_curve(process):
    model, X = process
    display = show(model, X[:1], output="wave", n_draws=0)
    assert_allclose(display.mean, model.predict(X[:1])[0, 1:])
    assert len(display.ax_.lines) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feature": "c"}, r"\['a', 'b'\]"),
        ({"output": "trough"}, r"\['peak', 'wave'\]"),
        ({"output": "wave"}, "one row and a curve"),
        ({"confidence": 90}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_shown_is_refused(process, options, message):
    with pytest.raises(ValueError, match=message):
        show(*process, **options)
