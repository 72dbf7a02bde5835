"""What the committee does while runs are scarce."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeCV

from sklearn_cas4dl import CommitteeRegressor
from sklearn_cas4dl.committee._ensemble import Ensemble
from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee._stacking import log_risks, stack
from sklearn_cas4dl.committee.members._standard_kernel import MATERN, StandardKernel
from sklearn_cas4dl.surrogate import Map
from tests.committee.test_members import training_set
from tests.helpers import error, smooth

pytestmark = pytest.mark.full_training


def test_a_member_that_goes_wild_where_no_run_tests_it_loses_its_weight(rng):
    X, pool = rng.uniform(-1, 1, (30, 3)), rng.uniform(-1, 1, (200, 3))
    measure = np.append(np.full(200, 1 / 200), np.zeros(30))
    data = replace(training_set(X, smooth(X)), n_earlier=22, reference=pool, measure=measure)
    sound = Member("", StandardKernel(MATERN), Map()).retrain(data, 1.0)
    near, wild = (replace(sound, view=Map(factor=factor)) for factor in (1.01, -1.0))
    members = [sound, sound, near, near, wild]  # with the same record of tests
    assert np.ptp(log_risks(members, data)) == 0
    assert stack(members, data)[-1] < 0.1
    table = replace(training_set(X, smooth(X)), n_earlier=22, crossings=pool)
    assert_allclose(stack(members, table), stack(members, data))


def test_a_table_without_a_pool_is_safe_from_a_member_that_is_wild_between_its_rows():
    def delay(X):
        return np.exp(-8 * X[:, 0] + 1.5 * np.tanh(4 * X[:, 1] * X[:, 0]) + 0.3 * X[:, 2:].sum(1))

    # On these rows the polynomial of the logarithm passes its tests, yet is 140 spreads off.
    X = np.random.default_rng(4).uniform(-1, 1, (1030, 8))
    model = CommitteeRegressor(random_state=0).fit(X[:30], delay(X[:30]))
    assert np.std(model.predict(X[30:]) - delay(X[30:])) < delay(X[30:]).std()


def test_caution_ends_once_runs_are_ample(rng):
    X, pool = rng.uniform(-1, 1, (100, 3)), rng.uniform(-1, 1, (200, 3))
    data = replace(training_set(X, smooth(X)), n_earlier=75, crossings=pool)
    sound = Member("", StandardKernel(MATERN), Map()).retrain(data, 1.0)
    mirrored = replace(sound, view=Map(factor=-1.0))
    assert_allclose(stack([sound, sound, mirrored], data), 1 / 3)


def test_with_as_many_inputs_as_runs_it_keeps_up_with_ridge_regression(rng):
    X, slopes = rng.uniform(-1, 1, (532, 28)), rng.normal(size=28)
    y = X @ slopes + np.abs(X) @ np.abs(slopes)
    ours, ridge = (
        error(model.fit(X[:32], y[:32]).predict(X[32:]), y[32:])
        for model in (CommitteeRegressor(random_state=0), RidgeCV())
    )
    assert ours < 1.1 * ridge


def test_bars_hold_with_more_inputs_than_runs(rng):
    shares = []
    for seed in range(3):
        X = rng.uniform(-1, 1, (530, 40))
        y = np.exp(X @ rng.normal(size=40) / 8) + X[:, 0] * X[:, 1]
        model = CommitteeRegressor(0, random_state=seed).fit(X[:30], y[:30])
        mean, std = model.predict(X[30:], return_std=True)
        shares.append(np.mean(np.abs(mean - y[30:]) < 1.96 * std))
    assert min(shares) > 0.8
    assert 0.9 < np.mean(shares) < 0.995


def coverages_of_a_changed_member(change):
    """Return how often the bars of one kernel hold on ten tables, once it has been changed."""
    shares = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, new = np.split(rng.uniform(-1, 1, (430, 8)), [30])
        slopes = rng.normal(size=8)
        y, truth = np.abs(X) @ slopes, np.abs(new) @ slopes
        data = replace(training_set(X, y), n_earlier=20, crossings=new[:200])
        member = change(Member("", StandardKernel(MATERN), Map()).retrain(data, 1.0))
        mean, variance = Ensemble.combine([member], data).mean_and_variance(new[200:])
        shares.append(np.mean(np.abs(mean[:, 0] - truth[200:]) < 1.96 * np.sqrt(variance[:, 0])))
    return shares


def test_bars_hold_if_the_last_run_makes_a_member_sure_everywhere():
    def sure_between_runs(member):
        return replace(member, scale=member.scale / 1e4, noise_share=0.0)

    assert np.mean(coverages_of_a_changed_member(sure_between_runs)) > 0.88


def test_bars_hold_if_tuning_only_seems_to_have_made_progress():
    def overfitted(member):
        return replace(
            member,
            left_out=member.left_out / 4,
            left_out_variance=member.left_out_variance / 16,
            scale=member.scale / 16,
            noise_share=0.0,
        )

    assert np.mean(coverages_of_a_changed_member(overfitted)) > 0.88
