"""The chain that draws hyperparameters, on laws whose moments are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_cas4dl.gp._langevin import Walker, walk


def test_the_chain_finds_the_moments_of_a_badly_scaled_normal(rng):
    mean, std = rng.normal(size=60), np.geomspace(0.01, 1, 60)

    def loss(position):
        scores = (position - mean) / std
        return scores @ scores / 2, scores / std

    path, _ = walk(loss, Walker.at(np.zeros(60)), 6000, rng)
    scores = (np.array(path[2000:]) - mean) / std
    assert_allclose(scores.mean(0), 0, atol=0.25)
    assert_allclose(scores.std(0), 1, atol=0.2)


def test_the_chain_never_stands_where_the_density_is_zero(rng):
    def loss(position):
        return position @ position / 2 if position[0] > 0 else np.inf, position

    path, _ = walk(loss, Walker.at(np.ones(20)), 3000, rng)
    assert np.min(path, axis=0)[0] > 0
    assert np.mean(path, axis=0)[0] == pytest.approx(stats.halfnorm.mean(), abs=0.2)
