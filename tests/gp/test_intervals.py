"""Expectation propagation, against SciPy's truncated normal law and against counting."""

import numpy as np
import pytest
from scipy import stats

from sklearn_cas4dl.committee.members._boundary import boundary_family
from sklearn_cas4dl.gp import Intervals, interval_process
from sklearn_cas4dl.gp._intervals import truncated_normal

NORMAL = stats.norm()
INF = np.inf


@pytest.mark.parametrize("ends", [(-INF, 0.3), (2, INF), (-0.5, 0.1), (-INF, -9), (6, 6.2)])
def test_truncated_moments_match_scipy(ends):
    log_mass, mean, variance = truncated_normal(*np.array(ends, dtype=float)[:, None])
    law = stats.truncnorm(*ends)
    assert (mean[0], variance[0]) == pytest.approx(law.stats(), rel=1e-6)
    assert log_mass[0] == pytest.approx(NORMAL.logpdf(mean[0]) - law.logpdf(mean[0]))


def test_a_process_of_clipped_results_finds_the_function_behind_the_clip(rng):
    X = 2 * rng.normal(size=(40, 2))
    y = X @ [1.0, -0.5]
    process = interval_process(np.asarray, X, np.where(y > 1, y, -INF), y.clip(1), rng.random(40))
    np.testing.assert_allclose(process.mean(X)[:, 0], y, atol=0.05)


def test_the_evidence_of_signs_is_their_chance(rng):
    X, is_above = rng.uniform(-1, 1, (5, 2)), np.array([True, False, True, True, False])
    signs = Intervals(X, np.where(is_above, 0, -INF), np.where(is_above, INF, 0))
    family = boundary_family(2, 0)
    theta = family.prior.pack(log_length=-0.5)
    settled = signs.propagate(family, theta, signs.first_sites(), 20)
    log_evidence = family.prior.penalise(theta)[0] - signs.score(family, theta, settled)
    process = family.condition(theta, settled.sites, np.zeros(1))
    K = process.kernel.among(process.seen.values) + process.nugget * np.eye(5)
    draws = rng.multivariate_normal(np.zeros(5), K, 400_000)
    # The loss leaves out the constant N / 2 of a normal density.
    assert np.exp(log_evidence - 5 / 2) == pytest.approx(
        ((draws > 0) == is_above).all(1).mean(), rel=0.15
    )
