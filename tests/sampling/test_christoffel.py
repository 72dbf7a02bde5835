import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_cas4dl import ChristoffelSampler
from sklearn_cas4dl._core.rows import priority_sample, row_keys
from sklearn_cas4dl.sampling import SmoothPrior
from sklearn_cas4dl.sampling._tangent import reduce_variance


def test_legendre_christoffel_function_on_a_weighted_grid():
    x, weights = legendre.leggauss(40)
    sampler = ChristoffelSampler().fit(np.vander(x, 8), sample_weight=weights)

    def exact(t):
        return legendre.legvander(t, 7) ** 2 @ (2 * np.arange(8) + 1) / 8

    assert_allclose(sampler.christoffel_, exact(x), rtol=1e-10)
    elsewhere = np.array([-1.0, 0.123, 1.0])
    basis = sampler.transform(np.vander(elsewhere, 8))
    assert_allclose(np.mean(basis**2, axis=1), exact(elsewhere), rtol=1e-10)


def test_fourier_christoffel_function_is_constant():
    t = np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None] * np.arange(4)
    sampler = ChristoffelSampler().fit(np.hstack([np.cos(t), np.sin(t)]))
    assert sampler.rank_ == 7
    assert_allclose(sampler.christoffel_, 1)


@pytest.mark.parametrize("seed", range(5))
def test_only_the_span_matters(seed):
    rng = np.random.default_rng(seed)
    B, measure = rng.normal(size=(60, 5)), rng.integers(0, 3, 60)
    mixed = np.hstack([B * 10.0 ** rng.uniform(-3, 3, 5), B @ rng.normal(size=(5, 4))])
    plain, redundant = (ChristoffelSampler().fit(b, sample_weight=measure) for b in (B, mixed))
    assert redundant.rank_ == 5
    assert_allclose(redundant.christoffel_, plain.christoffel_, rtol=1e-7)
    basis = redundant.transform(mixed)
    assert_allclose(basis.T * measure @ basis / measure.sum(), np.eye(5), atol=1e-7)
    assert measure[redundant.sample(200)[0]].all()


@pytest.mark.parametrize("method", ["induced", "mixture"])
def test_draw_frequencies_follow_the_leverage_scores(method, rng):
    B = rng.normal(size=(25, 4))
    leverage = np.diag(B @ np.linalg.pinv(B))
    indices, weights = ChristoffelSampler(method=method, random_state=0).fit(B).sample(40_000)
    assert stats.chisquare(np.bincount(indices), leverage * 10_000).pvalue > 1e-3
    assert_allclose(weights, 4 / 25 / leverage[indices])


def test_the_remainder_goes_to_the_leading_measures():
    blocks = np.kron(np.diag([1.0, 3.0, 2.0]), np.ones((10, 1)))
    indices, _ = ChristoffelSampler(random_state=0).fit(blocks).sample(8)
    assert_array_equal(np.bincount(indices // 10), [2, 3, 3])


def test_tolerance_follows_the_precision(rng):
    B = np.linalg.qr(rng.normal(size=(50, 3)))[0] * [1, 1e-3, 1e-9]
    assert ChristoffelSampler().fit(B).rank_ == 3
    assert ChristoffelSampler().fit(B.astype(np.float32)).rank_ == 2
    assert ChristoffelSampler(tol=1e-2).fit(B).rank_ == 1
    assert ChristoffelSampler().fit(rng.normal(size=(4, 9))).rank_ == 4


@pytest.mark.parametrize("seed", range(3))
def test_stable_where_monte_carlo_is_not(seed):
    rng = np.random.default_rng(seed)
    B = legendre.legvander(np.linspace(-1, 1, 5000), 49)
    sampler = ChristoffelSampler(random_state=seed).fit(B)
    indices, weights = sampler.sample(250)
    alpha = sampler.stability(indices, weights)
    Q = np.linalg.qr(B)[0][indices] * np.sqrt(5000 * weights / 250)[:, None]
    assert alpha == pytest.approx(np.linalg.svd(Q, compute_uv=False)[-1])
    assert alpha > 10 * sampler.stability(rng.integers(5000, size=250), np.ones(250))
    assert alpha > 0.05
    assert sampler.stability(indices[:49], weights[:49]) == 0


def test_an_impossible_size_is_refused():
    with pytest.raises(ValueError, match="subset of the grid"):
        ChristoffelSampler().fit(np.broadcast_to(1.0, (10**9, 1000)))


def test_variance_reduction_matches_brute_force(rng):
    X, measure = rng.normal(size=(30, 2)), rng.dirichlet(np.ones(30))
    K, chosen = SmoothPrior(X).covariance(X), [0, 1]

    def left(rows):
        solved = np.linalg.solve(K[np.ix_(rows, rows)] + 0.01 * np.eye(len(rows)), K[rows])
        return measure @ np.diag(K - K[:, rows] @ solved)

    for _ in range(6):
        chosen.append(min(set(range(30)) - set(chosen), key=lambda j: left([*chosen, j])))
    assert reduce_variance(K.copy(), measure, 0.01, 6, n_given=2) == chosen[2:]


def test_priority_sampling_is_unbiased(rng):
    mass, values = rng.lognormal(size=100), rng.uniform(1, 2, 100)
    samples = [priority_sample(mass, 20, rng) for _ in range(2000)]
    totals = [np.sum(values[rows] / chance) for rows, chance in samples]
    assert np.mean(totals) == pytest.approx(values.sum(), rel=0.03)


def test_row_keys_tell_symmetric_rows_apart():
    lattice = np.stack(np.meshgrid(*[np.arange(-4.0, 5)] * 5), -1).reshape(-1, 5)
    assert len(np.unique(row_keys(lattice))) == len(lattice)
    assert row_keys(np.array([[0.0]])) == row_keys(np.array([[-0.0]]))
