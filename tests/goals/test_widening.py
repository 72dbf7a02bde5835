"""The goals' one rule for widening error bars."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_cas4dl.goals._widening import widening

SCORES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)


def test_bars_widen_to_the_true_variance_and_never_narrow():
    errors = np.outer(SCORES, [0.1, 6, 2000])
    assert_allclose(widening(errors, np.full(errors.shape, 4.0)), [1, 9, 1e6], rtol=0.01)


def test_one_run_beside_a_jump_widens_them_little():
    assert widening(np.append(SCORES, 1e9), np.ones(1001)) < 1.2
