import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from sklearn_cas4dl import CAS4DLRegressor, make_pool, plotting, uq
from tests.helpers import quick_study


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fitted(dim):
    pool = make_pool([(-1, 1)] * dim, 128, random_state=0)
    return quick_study(sampling="christoffel").fit(pool, np.exp(pool.sum(1))), pool


@pytest.mark.parametrize("quantity", ["batch_error", "numerical_dimension", "inverse_alpha"])
def test_history_shows_the_mean_of_the_trials(quantity):
    trials = [fitted(dim)[0].history_ for dim in (1, 2)]
    display = plotting.HistoryDisplay({"both": trials[0] + trials[1]}, quantity).plot()
    expected = np.mean([[record[quantity] for record in trial] for trial in trials], axis=0)
    assert_allclose(display.ax_.lines[0].get_xydata().T, [[10, 20, 30], expected])


def test_samples():
    histogram = plotting.SampleDisplay.from_estimator(fitted(1)[0]).ax_
    assert sum(bar.get_height() for bar in histogram.patches) == 30
    model, _ = fitted(3)
    pairs = plotting.SampleDisplay.from_estimator(model).ax_
    assert_array_equal(pairs[2, 1].collections[0].get_offsets(), model.X_[:, 1:])
    plane = plotting.SampleDisplay.from_estimator(model, ["x2", 0]).ax_
    assert_array_equal(plane.collections[0].get_offsets(), model.X_[:, [2, 0]])


def test_christoffel_function_and_dictionary():
    model, pool = fitted(1)
    order = np.argsort(pool[:, 0])
    curve = plotting.ChristoffelDisplay.from_estimator(model, pool).ax_.lines[0]
    assert_allclose(curve.get_ydata(), model.sampler_.christoffel_[order], rtol=1e-3)
    curves = plotting.DictionaryDisplay.from_estimator(model, pool).ax_.lines
    assert_allclose(curves[5].get_ydata(), model.estimator_.dictionary(pool)[order, 5])
    model, pool = fitted(2)
    panels = plotting.DictionaryDisplay.from_estimator(model, pool, 4, orthonormal=True).ax_
    assert np.mean(panels[1, 0].collections[0].get_array() ** 2) == pytest.approx(1)


def test_field(field_study):
    model, pde = field_study
    panels = plotting.FieldDisplay.from_estimator(model, pde, [0.3, -0.2]).ax_
    difference = model.predict([[0.3, -0.2]]) - pde([[0.3, -0.2]])
    assert_allclose(panels[0, 1].collections[0].get_array(), difference[0])


def test_sobol():
    model, pool = fitted(2)
    bars = plotting.SobolDisplay.from_estimator(model, pool, random_state=0).ax_.patches
    indices = uq.sobol_indices(model, pool, 0)
    assert_allclose([bar.get_width() for bar in bars], [*indices.first_order, *indices.total])


def test_validation_shows_predictions_from_before_training(pool):
    def simulate(X):
        return {"u": X[:, 0], "v": X[:, 1] ** 2}

    model = CAS4DLRegressor(
        LinearRegression(), oracle=simulate, n_samples=[10, 20, 30], random_state=0
    )
    display = plotting.ValidationDisplay.from_estimator(model.fit(pool), output="v")
    early = LinearRegression().fit(model.X_[:10], model.y_[:10, 1])
    assert np.isnan(display.mean[:10]).all()
    assert_allclose(display.mean[10:20, 0], early.predict(model.X_[10:20]))
    assert_array_equal(display.ax_[0, 0].collections[0].get_offsets()[:, 0], model.y_[10:, 1])
    with pytest.raises(ValueError, match=r"\['u', 'v'\]"):
        plotting.ValidationDisplay.from_estimator(model, output="w")


@pytest.mark.parametrize("wild", [1e9, -1e9])
@pytest.mark.parametrize("which", [0, 1], ids=["result", "prediction"])
def test_one_outlier_is_left_off_the_scale(rng, wild, which):
    values = np.linspace(-1, 1, 10) + 0.01 * rng.normal(size=(2, 10))
    values[which, 4] = wild
    display = plotting.ValidationDisplay(*values, np.full(10, 0.1)).plot()
    parity, scores = display.ax_[0]
    assert display.coverage == 0.9
    assert_allclose([parity.get_xlim(), parity.get_ylim()], [[-1, 1]] * 2, atol=0.2)
    assert scores.get_ylim()[1] < 10
    assert [ax.texts[0].get_text() for ax in (parity, scores)] == ["1 off the scale"] * 2


def test_the_peak_of_every_curve_is_no_outlier(rng):
    curves = rng.random((12, 100))
    curves[:, 50] += 1000
    parity = plotting.ValidationDisplay(curves, curves, 0 * curves + 1).plot().ax_[0, 0]
    assert parity.get_xlim()[1] > 1000


def test_a_missing_result_is_no_miss():
    assert plotting.ValidationDisplay([1, np.nan, 3], [1, 2, 9], [1, 1, 1]).coverage == 0.5


def test_the_goals_displays_leave_an_outlier_off_the_scale():
    y = np.append(np.linspace(0, 1, 19), 1e6)
    best = plotting.OptimumDisplay(y).plot()
    event = plotting.ExceedanceDisplay(y[:, None], y, 1.5, ["x", "y"]).plot()
    assert 1 < best.ax_[0, 0].get_ylim()[1] < 1.5 < event.ax_[0, 0].get_ylim()[1] < 2
