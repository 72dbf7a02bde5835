"""Noise that follows the inputs or the level, against laws that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_cas4dl import CommitteeRegressor, load, make_pool, save
from sklearn_cas4dl.committee._member import Member
from sklearn_cas4dl.committee._noise import find_level_factor, fit_pattern
from sklearn_cas4dl.committee.members import SparsePolynomial
from sklearn_cas4dl.committee.members._noisy_kernel import NoisyKernel
from sklearn_cas4dl.committee.members._standard_kernel import MATERN
from sklearn_cas4dl.surrogate import Map
from sklearn_cas4dl.transforms import Log
from tests.committee.test_members import training_set

POOL = make_pool([(0, 1)] * 2, 512, random_state=0)
NEW = POOL[256:]


def pattern_of(errors):
    """The first column of the pool serves as the level."""
    return fit_pattern(np.abs(errors), POOL[: len(errors)], Map(columns=[1]), Map(columns=[0]))


def committee():
    return CommitteeRegressor(0, n_jobs=1, random_state=0)


def has_noisy_members(model):
    return any("noisy" in member.name for member in model._fitted.blocks[0].ensemble.members)


@pytest.mark.parametrize("log_std", [lambda X: 7 * X[:, 0], lambda X: 2 * np.sin(6 * X[:, 1])])
def test_a_pattern_that_spans_decades_is_not_flattened(rng, log_std):
    pattern = pattern_of(np.exp(log_std(POOL[:200])) * rng.normal(size=200))
    line = stats.linregress(log_std(NEW), np.log(pattern.piece(NEW)[:, 0]) / 2)
    assert line.slope == pytest.approx(1, abs=0.15)
    assert line.rvalue > 0.97


def test_quiet_runs_narrow_the_noise_but_not_the_error_of_the_model(rng):
    pattern = pattern_of(np.exp(7 * POOL[:200, 0]) * rng.normal(size=200))
    factors = pattern.piece(NEW)
    assert factors.min() < 1e-3 and factors.max() > 2
    assert_allclose(pattern.narrowing_by(1.0).piece(NEW), factors)
    assert_allclose(pattern.narrowing_by(0.0).piece(NEW), np.maximum(factors, 1))
    assert_allclose(pattern.narrowing_by(0.5).piece(NEW), np.maximum(factors, factors**0.5))


@pytest.mark.parametrize("warp", [None, Log()])
def test_noise_that_multiplies_is_most_of_a_members_variance(rng, warp):
    X = 2 * POOL[:200] - 1
    y = np.exp(2 * X[:, 0] + 0.3 * rng.normal(size=200))
    member = Member("", SparsePolynomial(), Map(), warp).retrain(training_set(X, y), 1.0)
    assert 0.8 < member.noise_share <= 1


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3)])
def test_even_noise_seldom_shows_a_pattern(rng, law):
    patterns = [pattern_of(law.rvs(60, random_state=rng)) for _ in range(20)]
    assert patterns.count(None) >= 17


def test_each_output_gets_its_own_power_of_its_level(rng):
    predictions = np.exp(rng.uniform(0, 4, (400, 4))) * [1, -1, 1e6, 0]
    scores = np.abs(predictions) ** [1, 0.5, 0, 1] * rng.normal(size=predictions.shape)
    low, high = find_level_factor(scores, predictions)(np.outer([5, 40], [1, -1, 1e6, 0]))
    assert_allclose(np.log(high / low) / np.log(8), [1, 0.5, 0, 0], atol=0.15)
    assert high[3] == 1


def test_bars_follow_noise_that_grows_with_a_count(rng, tmp_path):
    def rate(X):
        return np.exp(5 * X[:, 0] + X[:, 1])

    model = committee().fit(POOL[:100], rng.poisson(rate(POOL[:100])))
    assert has_noisy_members(model)
    _, std = model.predict(NEW, return_std=True)
    by_level = (std / np.sqrt(rate(NEW)))[np.argsort(rate(NEW))].reshape(4, -1)
    assert_allclose(np.log(np.median(by_level, axis=1)), 0, atol=np.log(1.7))

    save(model, tmp_path / "model.cas4dl")
    assert_allclose(load(tmp_path / "model.cas4dl").predict(NEW, True)[1], std, rtol=1e-3)


def test_an_exact_simulator_trains_no_member_for_noise():
    assert not has_noisy_members(committee().fit(POOL[:40], np.exp(3 * POOL[:40].prod(axis=1))))


def test_outputs_that_share_a_block_are_each_noisy_where_they_are_high(rng, tmp_path):
    def levels(X):
        return np.exp(np.outer(2 * X[:, 0] - 1, [1.5, -1.5, 1.3, -1.3, 1.1, -1.1]))

    Y = levels(POOL[:80]) * (1 + 0.2 * rng.normal(size=(80, 6)))
    model = committee().fit(POOL[:80], Y)
    _, std = model.predict(NEW, return_std=True)
    ratios = std / (0.2 * levels(NEW))
    for is_in_third in NEW[:, 0] < 1 / 3, NEW[:, 0] > 2 / 3:
        assert_allclose(np.log(np.median(ratios[is_in_third], axis=0)), 0, atol=np.log(1.7))

    save(model, tmp_path / "model.cas4dl")
    assert_allclose(load(tmp_path / "model.cas4dl").predict(NEW, True)[1], std, rtol=1e-3)


def test_a_noisy_kernel_survives_weights_that_it_cannot_train_on(rng, monkeypatch):
    def train_on_even_weights_only(self, observations):
        if np.ptp(observations.weights):
            raise FloatingPointError
        return train(self, observations)

    X = rng.uniform(-1, 1, (150, 1))
    data = training_set(X, X[:, 0] + 0.1 * np.exp(2 * X[:, 0]) * rng.normal(size=150))
    assert NoisyKernel(MATERN).fit(data, 1.0).model.pattern is not None
    train = NoisyKernel._train
    monkeypatch.setattr(NoisyKernel, "_train", train_on_even_weights_only)
    model = NoisyKernel(MATERN).fit(data, 1.0).model
    assert model.pattern is None
    assert np.std(model.piece(X) - X) < 0.2
