import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

from sklearn_cas4dl import CAS4DLRegressor, OracleShapeError, OracleWarning, load, make_pool, save
from tests.helpers import error, quick_study, smooth


@pytest.mark.parametrize("sampling", ["tangent", "christoffel", "uniform"])
def test_stepping_equals_fit_in_any_order_of_results(pool, sampling):
    model = quick_study(sampling=sampling)
    for _ in range(3):
        X = pool[model.ask(pool, 10)][::-1]
        model.tell(X, smooth(X))
    whole = quick_study(oracle=smooth, sampling=sampling).fit(pool)
    assert_array_equal(model.sample_indices_, whole.sample_indices_)
    assert_array_equal(model.predict(pool), whole.predict(pool))


def test_partial_rounded_repeated_failed_and_outside_results(pool):
    model = quick_study()
    asked = model.ask(pool, 12)
    X = np.vstack([pool[asked[:8]].round(7), [[0.123, 0.456]]])
    model.tell(X, smooth(X)).tell(X, smooth(X))
    assert_array_equal(model.sample_indices_, [*asked[:8], -1])
    assert_array_equal(model.X_, X)
    with pytest.warns(OracleWarning, match="1 run"):
        model.tell(pool[asked[8:9]], [np.nan])
    assert_array_equal(model.pending_, pool[asked[9:]])
    with pytest.warns(UserWarning, match="244 distinct unused"):
        assert set(model.ask(pool, 250)) == set(range(256)) - set(asked)
    with pytest.raises(OracleShapeError):
        model.tell(X, np.ones((9, 2)))
    assert len(model.y_) == 9


@pytest.mark.parametrize("trained", [False, True])
def test_pending_points_push_the_next_batch_away(trained):
    pool, model = make_pool([(-1, 1)] * 2, 1000, random_state=0), quick_study()
    if trained:
        model.tell(pool[:8], smooth(pool[:8]))
    first, second = model.ask(pool, 3), model.ask(pool, 3)
    assert cdist(pool[first], pool[second]).min() > 0.2


@pytest.mark.parametrize("through", ["journal", "file"])
def test_another_process_takes_over(pool, tmp_path, through):
    journal = tmp_path / "runs.db" if through == "journal" else None

    def hand_over(model):
        save(model, tmp_path / "model")
        return quick_study(journal=journal) if journal else load(tmp_path / "model")

    model = quick_study(journal=journal)
    asked = model.ask(pool, 30)
    X = pool[asked[:25]].round(7)
    model = hand_over(hand_over(model).tell(X, smooth(X)))
    assert not set(model.ask(pool, 200)) & set(asked)
    assert (len(model.X_), len(model.pending_)) == (25, 205)
    assert error(model.predict(pool), smooth(pool)) < 0.05


def test_the_default_learner_takes_results_one_by_one(pool):
    model = CAS4DLRegressor(random_state=0).tell(pool[:1], smooth(pool[:1]))
    for size in (1, 1, 25, 1, 1):
        X = pool[model.ask(pool, size)]
        model.tell(X, smooth(X))
    assert error(model.predict(pool), smooth(pool)) < 0.01
