import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_cas4dl import make_pool, plotting, uq

from .helpers import quick_study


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
