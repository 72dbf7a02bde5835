"""Inputs that sum to a total, or to at most that, stay so in every run and answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, make_pool, pools
from sklearn_cas4dl._core.shares import Shares
from sklearn_cas4dl._core.sums import shares_in_constraint, shares_in_pool
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals import Calibration, Exceedance, Optimum, Pareto
from tests.helpers import Counting

TEN = [(0, 1)] * 10
PRICES = np.array([5, 3, 8, 1, 9, 4, 7, 6, 2, 10.0])


@pytest.fixture(autouse=True)
def give_up_on_the_box_sooner(monkeypatch):
    monkeypatch.setattr(pools, "MOST_DRAWS", 2**15)


def at_most_one(X):
    return X.sum(1) <= 1


def study(goal, pool, oracle, n_samples):
    settings = {"goal": goal, "n_samples": n_samples, "random_state": 0}
    return CAS4DLRegressor(Ridge(), oracle=oracle, **settings).fit(pool)


@pytest.mark.parametrize("is_exact", [True, False])
def test_the_map_gives_what_rejection_does_and_can_be_inverted(is_exact, rng):
    ranges = {0: (0.1, 0.6), 1: (0.0, 0.002), 2: (0.05, 0.3), 3: (0.0, 0.45)}
    shares = Shares(ranges, 0.9, is_exact)
    low, high = np.transpose([ranges[j] for j in shares.members])
    unit = rng.random((20_000, 4))
    unit[:100] = unit[:100].round()
    values = shares.points(unit)
    assert ((low <= values) & (values <= high)).all()
    assert_allclose(shares.points(shares.unit_of(values)), values, atol=1e-9)

    box = rng.uniform(low, high, (40_000, 4))
    if is_exact:
        assert (values.sum(1) == 0.9).all()
        box[:, -1] = 0.9 - box[:, :-1].sum(1)
        expected = box[(low[-1] <= box[:, -1]) & (box[:, -1] <= high[-1])]
    else:
        assert (values.sum(1) <= 0.9).all()
        expected = box[box.sum(1) <= 0.9]
    assert stats.ks_2samp(values, expected, method="asymp").statistic.max() < 0.025


@pytest.mark.parametrize(
    ("total", "rule", "n_others"),
    [(1, np.less_equal, 10), (7.5, np.less, 10), (1, np.equal, 9), (100, np.isclose, 9)],
)
def test_a_pool_of_ten_shares_among_other_inputs_is_uniform(total, rule, n_others):
    names = list("abcdefghij")
    inputs = {"heat": (300, 400), "mixer": ["x", "y"], "voids": (0.1, 0.4)}
    inputs |= dict.fromkeys(names, (0, total))

    def constraint(X):
        return rule(X[names].sum(axis=1), total) & (X.heat > 320)

    pool = make_pool(inputs, 2048, constraint=constraint, random_state=0)
    assert constraint(pool).all()
    laws = dict.fromkeys(names, stats.beta(1, n_others, scale=total))
    laws |= {"heat": stats.uniform(320, 80), "voids": stats.uniform(0.1, 0.3)}
    assert max(stats.kstest(pool[name], law.cdf).statistic for name, law in laws.items()) < 0.03


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (lambda X: at_most_one(X[:, ::2]) & (X[:, 1::2].sum(1) < 0.5), {(0, 1), (1, 0.5)}),
        (lambda X: at_most_one(X) | (X[:, 0] > 0.99), set()),
        (lambda X: at_most_one(X**2), set()),
        (lambda X: X @ PRICES < 5, set()),
        (lambda X: abs(X - 0.1).max(1) < 0.01, set()),
    ],
    ids=["two groups", "with an exception", "ball", "weighted", "small box"],
)
def test_only_a_real_limit_on_a_sum_is_found(constraint, expected):
    found = shares_in_constraint(constraint, np.copy, 10, dict(enumerate(TEN)))
    assert {(each.members[0], each.total) for each in found} == expected


def test_a_pools_groups_are_found_though_rounded_and_no_others(rng):
    mixtures = [rng.dirichlet([1, 2, 3], 500).round(3), 100 * rng.dirichlet([1] * 4, 500)]
    pool = np.hstack([*mixtures, rng.dirichlet([1] * 11, 500)[:, :10], rng.random((500, 2))])
    found = shares_in_pool(pool, dict.fromkeys(range(19), (0, 100)))
    assert {each.total: each.members for each in found} == {1: [0, 1, 2], 100: [3, 4, 5, 6]}


def test_sums_that_cannot_be_kept_are_refused_before_any_run(rng):
    oracle = Counting(lambda X: X[:, 0])
    with pytest.raises(ValueError, match="always sum to 1, which their ranges"):
        study(Optimum(inputs=[(0, 0.3)] * 3), rng.dirichlet([1, 1, 1], 256), oracle, 8)
    assert not oracle.batches
    with pytest.raises(ValueError, match="leave one out"):
        make_pool(TEN, constraint=lambda X: X.sum(1) == 2.5)


def test_the_best_mixture_is_a_mixture(rng):
    pool = pd.DataFrame(rng.dirichlet([4, 1, 1], 512), columns=["a", "b", "c"])
    goal = Optimum(inputs=dict.fromkeys(["c", "a", "b"], (0, 1)))
    model = study(goal, pool, lambda X: 3 * X.a + 2 * X.b + 4 * X.c - 5 * X.a * X.b, [8, 12, 16])
    assert (np.sum(model.X_, axis=1) == 1).all()
    assert_allclose(model.answer_.x, [0.4, 0.6, 0], atol=0.02)


def test_the_greatest_value_of_ten_shares_is_at_a_corner():
    pool = make_pool(TEN, 256, constraint=at_most_one, random_state=0)
    goal = Optimum(maximize=True, inputs=TEN, constraint=at_most_one)
    model = study(goal, pool, lambda X: X @ PRICES, 32)
    assert at_most_one(model.X_).all()
    assert model.answer_.value == pytest.approx(10, rel=0.01)


def test_a_front_a_probability_and_a_posterior_of_ten_shares(rng):
    pool = rng.dirichlet(np.ones(10), 256)
    front = study(Pareto([0, 1], inputs=TEN), pool, lambda X: X[:, :2] - 0.1 * X[:, 2:4], [12, 14])
    rare = study(Exceedance(0.5, inputs=TEN), pool, lambda X: X[:, 3], [16, 20])
    fitted = study(Calibration(0.4, 0.001, inputs=TEN), pool, lambda X: X[:, 3], [16, 20])
    for points in front.X_, rare.X_, fitted.X_, fitted.answer_.points:
        assert (points.sum(1) == 1).all()
        assert points.min() >= 0
    assert rare.answer_.value == pytest.approx(0.5**9, rel=0.1)
    assert_allclose(fitted.answer_.mean, np.insert(np.full(9, 0.6 / 9), 3, 0.4), atol=0.015)


@pytest.mark.parametrize("sign", ["<=", "=="])
def test_a_study_files_shares_keep_their_sum_as_the_deck_rounds_them(sign):
    names = list("abcdefghij")
    lines = [
        f"command = {['true', *(f'{{{{{name}:.3f}}}}' for name in names)]}",
        "runs = 20",
        f"constraint = '{' + '.join(names)} {sign} 1'",
        "outputs.y = { after = 'y =' }",
        *(f"inputs.{name} = [0, 1]" for name in names),
    ]
    thousandths = (1000 * StudyFile.of_text(Path("study.toml"), "\n".join(lines)).pool()).round()
    assert thousandths.sum(axis=1).max() == 1000
    assert (thousandths.sum(axis=1).min() == 1000) == (sign == "==")
