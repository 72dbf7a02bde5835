import sys

import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import cross_val_score

from sklearn_cas4dl import metrics
from tests.helpers import quick_study, smooth


class Formula:
    def __init__(self, predict):
        self.predict = predict


@pytest.mark.parametrize(
    ("dim", "size"), [(1, 16_385), (2, 15_361), (4, 46_721), (8, 190_881), (16, 353_729)]
)
def test_the_papers_rules(dim, size):
    rule = metrics.sparse_grid_rule(dim)
    assert rule.points.shape == (size, dim)
    powers = np.bincount([0, 0, 0, 0, *[dim // 2] * 2, *[dim - 1] * 4], minlength=dim)
    exact = np.prod(1 / (powers + 1))
    assert rule.weights @ np.prod(rule.points**powers, axis=1) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("make", [metrics.sobol_rule, metrics.sparse_grid_rule])
def test_error_against_a_closed_form(make):
    rule = make(2, bounds=[(0, 1), (0, 2)])
    model = Formula(lambda X: X[:, 0] + 0.1 * X[:, 1])
    assert metrics.surrogate_error(model, lambda X: X[:, 0], rule) == pytest.approx(0.2, rel=1e-4)


def test_bochner_error_against_a_cholesky_factor(rng):
    root, true, predicted = rng.normal(size=(3, 6, 6))
    expected = np.linalg.norm((true - predicted) @ root) / np.linalg.norm(true @ root)
    assert metrics.relative_bochner_error(true, predicted, root @ root.T) == pytest.approx(expected)


def test_negative_weights_warn_of_a_rough_residual():
    rule = metrics.sparse_grid_rule(8, level=3)
    rough = Formula(lambda X: 1 + 0.01 * np.sin(40 * X @ np.arange(1, 9) + 1))
    with pytest.warns(metrics.QuadratureWarning, match="sobol_rule"):
        metrics.surrogate_error(rough, lambda X: np.ones(len(X)), rule)
    with pytest.warns(metrics.QuadratureWarning):
        assert np.isnan(metrics.relative_l2_error([1, 1], [1, 2], sample_weight=[2, -1]))


def test_scorers(pool):
    half = DummyRegressor(strategy="constant", constant=1)
    scores = cross_val_score(half, pool, np.full(256, 2), scoring=metrics.make_error_scorer())
    assert scores == pytest.approx(-0.5)
    on_rule = metrics.make_rule_scorer(smooth, metrics.sparse_grid_rule(2, 5))
    scores = cross_val_score(quick_study(oracle=smooth), pool, scoring=on_rule, cv=2)
    assert ((scores > -0.05) & (scores < 0)).all()


@pytest.mark.parametrize("failure", ["ImportError", "OSError"])
def test_a_broken_tasmanian_says_how_to_mend_it(monkeypatch, tmp_path, failure):
    (tmp_path / "Tasmanian.py").write_text(f"raise {failure}('no library')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "Tasmanian", raising=False)
    with pytest.raises(ImportError, match=r"scikit-build==0\.18\.1"):
        metrics.sparse_grid_rule(2)
