"""A study repeats the points of a noisy simulator, and loses or doubles none of those runs."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl import PointwiseOracle, read_journal
from sklearn_cas4dl.oracles import _study_state
from sklearn_cas4dl.sampling._tangent import reduce_variance
from tests.helpers import Counting, cheap_study, quick_study, smooth

DESIGNS = np.array([[a, b] for a in (-1.0, -0.3, 0.3, 1.0) for b in (-1.0, 0.0, 1.0)])
ROUNDS = [12, 13, 30]


class Noisy(Counting):
    """Stops the study, as Ctrl-C would, when it is asked for more than ``most_runs``."""

    def __init__(self, seed=0, most_runs=np.inf):
        super().__init__()
        self.rng = np.random.default_rng(seed)
        self.most_runs = most_runs
        self.results = []

    def __call__(self, X):
        if len(self.results) >= self.most_runs:
            raise KeyboardInterrupt
        y = super().__call__(X) + self.rng.normal(size=len(X))
        self.results += y.tolist()
        return y

    def at_point(self, x):
        return self([x])[0]


def rough(X):
    """It is exact, but a few runs cannot tell it from noise."""
    return np.sin(1000 * np.asarray(X) @ [1.0, 2.0])


def with_replicate():
    """Return two prior runs at one point, which differ."""
    return {"X_init": DESIGNS[[0, 0]], "y_init": [0.3, -0.9]}


def test_repeats_are_shared_out_as_the_optimal_allocation_says():
    # Independent means are best estimated with runs in proportion to the roots of their weights.
    picks = reduce_variance(1e3 * np.eye(3), np.array([1.0, 4.0, 9.0]), 1.0, 60, 0, may_repeat=True)
    assert np.bincount(picks).tolist() == [10, 20, 30]


def test_a_noisy_simulator_gets_the_whole_budget_on_a_small_pool():
    oracle = Noisy()
    frame = pd.DataFrame(DESIGNS, columns=["a", "b"])

    def labelled(X):
        return pd.Series(oracle(X), index=X.index)

    model = quick_study(oracle=labelled, n_samples=24).fit(frame)
    assert [len(batch) for batch in oracle.batches[:2]] == [12, 1]
    assert (model.n_oracle_calls_, model.stop_reason_) == (24, "budget")
    made = dict(zip(oracle.results, oracle.points, strict=True))
    assert dict(zip(model.y_, map(tuple, model.X_), strict=True)) == made
    assert_array_equal(model.X_, DESIGNS[model.sample_indices_])


def test_one_equal_repeat_settles_that_a_simulator_is_exact(tmp_path):
    oracle = Counting(lambda X: rough(X) + 1e-12 * len(X))  # rounding is no noise
    for _ in range(2):
        model = quick_study(oracle=oracle, n_samples=40, journal=tmp_path / "runs", keep_runs=True)
        with pytest.warns(UserWarning, match="show no noise"):
            model.fit(DESIGNS)
        assert (len(oracle.points), model.stop_reason_) == (13, "pool_exhausted")


def test_nothing_is_repeated_on_suspicion_while_the_pool_has_unused_rows(pool):
    oracle = Noisy()
    quick_study(oracle=oracle).fit(pool[:30])
    assert len(set(oracle.points)) == 30


def test_a_batch_is_not_piled_on_a_few_points_of_a_large_pool(pool):
    model = quick_study().tell(pool[[0, 0, 1, 1]], [0.3, -0.9, -0.8, 0.4])
    assert len(set(model.ask(pool, 30))) == 30


def test_tables_and_draws_at_random_repeat_nothing():
    with pytest.warns(UserWarning, match="11 distinct unused"):
        table = cheap_study().fit(DESIGNS, rough(DESIGNS), **with_replicate())
    with pytest.warns(UserWarning, match="11 distinct unused"):
        drawn = cheap_study(oracle=Noisy(), sampling="uniform").fit(DESIGNS, **with_replicate())
    assert table.n_oracle_calls_ == drawn.n_oracle_calls_ == 11


@pytest.mark.parametrize("n_parallel", [None, 3])
def test_a_stopped_study_neither_loses_nor_doubles_a_replicate(tmp_path, n_parallel):
    most_runs = 23

    def fit(simulator, budget):
        with ThreadPoolExecutor(1) as thread:
            oracle = PointwiseOracle(simulator.at_point, executor=n_parallel and thread)
            settings = {"journal": tmp_path / "runs", "n_parallel": n_parallel, "keep_runs": True}
            model = cheap_study(oracle=oracle, n_samples=budget, **settings)
            return model.fit(DESIGNS, **with_replicate())

    first = Noisy(0, np.inf if n_parallel else most_runs)
    if n_parallel:
        fit(first, most_runs)
    else:
        with pytest.raises(KeyboardInterrupt):
            fit(first, 40)
    second = Noisy(1)
    model = fit(second, 40)
    assert (len(first.results), len(second.results)) == (most_runs, 40 - most_runs)
    assert sorted(model.y_[2:]) == sorted(first.results + second.results)
    assert sorted(read_journal(tmp_path / "runs")["y"]) == sorted(model.y_[2:])

    again = fit(Noisy(most_runs=0), 40)
    assert again.n_oracle_calls_ == 40
    assert sorted(again.y_) == sorted(model.y_)


def test_a_finished_study_is_replayed_round_by_round(tmp_path):
    settings = {"n_samples": ROUNDS, "journal": tmp_path / "runs", "keep_runs": True}
    model = quick_study(oracle=Noisy(), **settings).fit(DESIGNS)
    again = quick_study(oracle=Noisy(most_runs=0), **settings).fit(DESIGNS)
    assert_array_equal(again.y_, model.y_)
    assert_array_equal(again.predict(DESIGNS), model.predict(DESIGNS))


def test_runs_read_from_the_journal_are_not_taken_for_new_repeats(tmp_path):
    settings = {"journal": tmp_path / "runs", "keep_runs": True}
    first = cheap_study(oracle=Noisy(), **settings).fit(DESIGNS, **with_replicate())
    for oracle in (Noisy(1), Noisy(most_runs=0)):
        model = cheap_study(oracle=oracle, **settings)
        model.fit(DESIGNS, X_init=first.X_, y_init=first.y_)
        assert len(set(model.y_)) == len(model.y_) == 62


@pytest.mark.filterwarnings("ignore:.*failed")
def test_a_failed_repeat_is_a_run_of_its_own_and_can_be_retried(tmp_path):
    def fit(oracle, **settings):
        settings |= {"n_samples": [11, 30], "journal": tmp_path / "runs", "keep_runs": True}
        return cheap_study(oracle=oracle, **settings).fit(DESIGNS, **with_replicate())

    def flaky(X):
        y = noisy(X)
        if len(noisy.batches) == 2:
            y[:3] = np.nan
        return y

    noisy = Noisy()
    assert len(fit(flaky).failures_) == 3
    assert len(fit(Noisy(most_runs=0)).failures_) == 3
    retrying = Noisy(1)
    model = fit(retrying, retry_failed=True)
    assert (len(retrying.results), len(set(model.y_)), model.failures_) == (3, 32, [])
    assert sorted(fit(Noisy(most_runs=0)).y_) == sorted(model.y_)


def test_ask_tests_for_noise_and_an_equal_answer_ends_it():
    model = quick_study().tell(DESIGNS, rough(DESIGNS))
    with pytest.warns(UserWarning, match="whether the simulator is noisy"):
        repeated = model.propose(DESIGNS, 5)
    model.tell(DESIGNS, rough(DESIGNS))
    assert len(model.pending_) == 1
    model.tell(repeated, rough(DESIGNS)[(repeated == DESIGNS).all(axis=1)])
    assert (len(model.pending_), len(model.y_)) == (0, 13)
    with pytest.warns(UserWarning, match="0 distinct unused"):
        assert not len(model.ask(DESIGNS, 5))


def test_equal_counts_answer_repeats_but_a_repeated_call_does_not(tmp_path):
    def study():
        return cheap_study(journal=tmp_path / "runs")

    study().tell(DESIGNS[[0, 0]], [0.0, 1.0])
    X = study().propose(DESIGNS[:2], 8)
    assert Counter(map(tuple, X)).keys() == set(map(tuple, DESIGNS[:2]))
    for _ in range(2):
        assert len(study().tell(X[:1], [0.37]).pending_) == 7
    for x in X[1:]:
        model = study().tell([x], [1.0])
    assert (len(model.pending_), len(model.y_)) == (0, 10)
    assert len(study().tell(X[1:], np.ones(7)).y_) == 10


def test_a_repeat_gets_other_seeds_although_the_script_starts_anew(monkeypatch):
    def seeds_after(n_runs):
        monkeypatch.setattr(_study_state, "_snapshot_numbers", iter([0]))
        with _study_state.seeding_after(n_runs):
            state = _study_state.StudyState(smooth)
        snapshot = state.snapshot()
        return snapshot.own_seed, snapshot.global_seeds["numpy"]

    assert seeds_after(13) == seeds_after(13)
    assert all(a != b for a, b in zip(seeds_after(13), seeds_after(14), strict=True))
