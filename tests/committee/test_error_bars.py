import numpy as np
import pytest
from scipy import stats

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool
from sklearn_cas4dl.committee._calibration import conformal_factor
from sklearn_cas4dl.committee._training_set import RunOrder


def covered(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.abs(mean - y) < 1.96 * std


def test_conformal_scaling_covers_heavy_tails(rng):
    scores = 3 * rng.standard_t(2, (2000, 2, 40))
    hits = [np.abs(new) <= 1.96 * conformal_factor(old[:, None]) ** 0.5 for old, new in scores]
    assert np.mean(hits) == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("shape", [(12, 1), (4, 100)])
def test_a_few_lucky_runs_may_widen_the_bars_but_never_narrow_them(shape):
    assert conformal_factor(np.full(shape, 0.1)) == 1
    assert conformal_factor(np.full(shape, 10 * stats.norm.ppf(0.975))) == pytest.approx(100)


def test_nearly_equal_points_arrive_together(rng):
    X = np.repeat(rng.uniform(-1, 1, (10, 2)), 3, axis=0) + 1e-5 * rng.normal(size=(30, 2))
    keys = np.arange(30, dtype=np.uint64)
    first = RunOrder().extended(keys[:20], X[:20], rng)
    ranks = first.extended(keys, X, rng).ranks
    assert (np.ptp(ranks.reshape(10, 3), axis=1) == 0).all()
    assert len(set(ranks)) == 10
    assert ranks[21:].min() == first.n_points == 7


@pytest.mark.parametrize(("n_points", "repeats", "jitter"), [(16, 4, 0), (25, 2, 0), (16, 4, 1e-7)])
def test_replicates_show_the_noise(n_points, repeats, jitter):
    pool, shares = make_pool([(0, 1), (0, 1)], 1024, random_state=0), []
    for seed in range(5):
        rng = np.random.default_rng(seed)

        def run(X, rng=rng):
            return np.exp(-X[:, 0]) * np.sin(3 * X[:, 1]) + 1.5 + 0.05 * rng.normal(size=len(X))

        X = np.repeat(pool[:n_points], repeats, axis=0)
        X += jitter * rng.normal(size=X.shape)
        shares.append(covered(CAS4DLRegressor(random_state=seed).tell(X, run(X)), pool, run(pool)))
    assert 0.88 < np.mean(shares) < 0.99


@pytest.mark.full_training
@pytest.mark.parametrize("seed", range(6))
def test_every_study_of_a_noisy_simulator_finds_the_size_of_its_noise(seed):
    pool, rng = make_pool([(0, 1)] * 3, 512, random_state=0), np.random.default_rng(seed)

    def run(X):
        return np.sin(3 * X[:, 0]) + X[:, 1] + 0.3 * rng.normal(size=len(X))

    study = CAS4DLRegressor(CommitteeRegressor(0), oracle=run, n_samples=80, random_state=seed)
    std = study.fit(pool).predict(pool, return_std=True)[1]
    assert np.median(std) == pytest.approx(0.3, rel=0.25)


def test_bars_widen_where_the_noise_is():
    widening, coverage = [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (2200, 2))
        noise = 0.02 + 0.3 * (X[:, 1] + 1) ** 2 / 4
        y = np.sin(2 * X[:, 0]) + noise * rng.normal(size=2200)
        model = CommitteeRegressor(1, random_state=seed).fit(X[:200], y[:200])
        X, y = X[200:], y[200:]
        loud, quiet, std = X[:, 1] > 0.4, X[:, 1] < -0.4, model.predict(X, return_std=True)[1]
        widening.append(std[loud].mean() / std[quiet].mean())
        coverage.append(covered(model, X, y)[loud].mean())
    assert min(widening) > 2.5
    assert np.mean(coverage) > 0.85


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("n_outputs", [1, 60])
def test_bars_stay_sane_when_a_constant_output_starts_to_vary(rng, n_outputs):
    def hinge(X):
        return np.maximum(X[:, :1] - np.linspace(0, -2, n_outputs), 0).squeeze()

    quiet, later, new = rng.uniform(-1, 0, (16, 2)), *rng.uniform(-1, 1, (2, 24, 2))
    model = CommitteeRegressor(warm_start=True, random_state=0).fit(quiet, hinge(quiet))
    X = np.vstack([quiet, later])
    mean, std = model.fit(X, hinge(X)).predict(new, return_std=True)
    assert 0 < model.error_estimate_ < 1
    assert std.max() < 3 * np.ptp(hinge(new))
    assert np.mean(np.abs(mean - hinge(new)) <= 1.96 * std + 1e-9) > 0.8


@pytest.mark.parametrize("n_runs", [16, 40])
def test_bars_hold_errors_in_the_last_digit(n_runs):
    X = np.random.default_rng(n_runs).uniform(-1, 1, (1000, 3))
    y = 1e4 + X[:, 0]
    model = CommitteeRegressor(0, random_state=1).fit(X[:n_runs], y[:n_runs])
    assert covered(model, X[n_runs:], y[n_runs:]).mean() > 0.88
    assert model.predict(X, return_std=True)[1].max() < 1e-13 * y.max()
