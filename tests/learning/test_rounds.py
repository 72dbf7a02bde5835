"""What a round measures, when it may stop, and how it serves a goal."""

import sqlite3
import warnings
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import BayesianRidge, LinearRegression, Ridge

from sklearn_cas4dl import OracleError, OracleWarning, PointwiseOracle, make_pool, read_journal
from sklearn_cas4dl.goals import Aim, Goal
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.learning._plausibility import find_wild
from tests.helpers import Counting, cheap_study, quick_study, smooth, smooth_point


@pytest.mark.parametrize("junk", [-999, 9999, 1e30, -1e30, 9.969209968386869e36, 1e300, 31234.5])
@pytest.mark.parametrize("n_junk", [1, 5])
def test_junk_is_found(rng, junk, n_junk):
    Y = rng.uniform(280, 320, (20, 3))
    Y[:n_junk, 1] = junk
    assert_array_equal(find_wild(Y), np.arange(20) < n_junk)


def test_honest_tails_are_not_junk(rng):
    for _ in range(100):
        z = rng.normal(size=(rng.integers(20, 200), 1))
        for Y in z, np.exp(6 * z), np.maximum(z - 1, 0), np.sign(z), np.round(1000 + 30 * z):
            assert not find_wild(Y).any()


class Boastful(LinearRegression):
    error, error_estimate_ = "l2", 1e-9


@pytest.mark.parametrize("junk", [1e30, 1e300])
def test_junk_is_named_once_and_never_meets_the_target(pool, junk):
    oracle = PointwiseOracle(Counting(smooth_point, on_batch=7, misbehave=lambda x: junk))
    model = cheap_study(estimator=Boastful(), oracle=oracle, target_error=0.1)
    with pytest.warns(OracleWarning, match="run 6 ") as said, np.errstate(all="ignore"):
        model.set_params(on_fill_value="train").fit(pool)
    assert [w.filename for w in said if w.category is OracleWarning] == [__file__]
    assert model.stop_reason_ == "budget"
    assert model.y_[6] == junk
    assert np.abs(model.predict(pool)).max() < 1e31


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_equal_results_never_meet_the_target(pool, value):
    model = cheap_study(estimator=Boastful(), target_error=0.1).fit(pool, np.full(256, value))
    assert model.stop_reason_ == "budget"


def test_an_offset_does_not_meet_the_target(pool):
    model = cheap_study(target_error=1e-3).fit(pool, 1000 + smooth(pool))
    assert model.history_[1]["error_estimate"] < 1e-3 and model.stop_reason_ == "budget"
    residuals = model.forecasts_["mean"][20:, 0] - model.y_[20:]
    expected = np.sqrt(np.mean(residuals**2) / model.y_.var())
    assert model.history_[-1]["spread_error_estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("measure", ["spread", "relative"])
def test_errors_follow_the_learners_measure(pool, measure):
    learner, y = type("Learner", (LinearRegression,), {"error": measure})(), 3 + smooth(pool)
    model = cheap_study(estimator=learner).fit(pool, y, X_val=pool, y_val=y)
    for key, rows, predicted, spread in [
        ("validation_error", y, model.predict(pool), y.std()),
        ("batch_error", model.y_[20:], model.forecasts_["mean"][20:, 0], model.y_.std()),
    ]:
        ratios = (predicted - rows) / (spread if measure == "spread" else rows)
        assert model.history_[-1][key] == pytest.approx(np.sqrt(np.mean(ratios**2)))


def test_an_output_over_decades_gets_one_hint(pool):
    with pytest.warns(UserWarning, match="error='relative'") as said:
        cheap_study(estimator=Boastful()).fit(pool, 10 ** (4 * pool[:, 0]))
    assert len(said) == 1
    with warnings.catch_warnings(action="error"):
        cheap_study(estimator=Boastful()).fit(pool, 10 ** pool[:, 0])


def test_forecasts_are_made_before_training(pool):
    model = cheap_study(estimator=BayesianRidge(), oracle=smooth).fit(pool)
    mean, std = BayesianRidge().fit(model.X_[:20], model.y_[:20]).predict(model.X_[20:], True)
    assert_allclose(model.forecasts_["mean"][20:, 0], mean)
    assert_allclose(model.forecasts_["std"][20:, 0], std)
    assert np.isnan(model.forecasts_["mean"][:10]).all()
    assert_array_equal(model.forecasts_["round"], np.repeat([0, 1, 2], 10))
    field = cheap_study().fit(pool, np.outer(smooth(pool), np.arange(1000)))
    assert field.forecasts_["mean"].shape == (30, 256)


def test_error_bars_that_come_as_a_series(pool):
    frame = pd.DataFrame(pool, columns=["a", "b"])
    model = cheap_study(estimator=BayesianRidge(), oracle=smooth).fit(frame)
    expected = BayesianRidge().fit(model.X_, model.y_).predict(pool, return_std=True)
    assert_allclose(model.predict(frame, return_std=True), expected)


class Logarithmic(LinearRegression):
    def prepare(self, pool, sample_weight, n_samples):
        pass

    def warp(self, X):
        return np.log(X)

    def posterior(self):
        raise AssertionError("only the first batch is chosen")


def test_the_first_batch_fills_the_learners_space():
    pool = 10 ** make_pool([(0, 6)], 512, random_state=0)
    asked = cheap_study(estimator=Logarithmic()).ask(pool, 12)
    assert np.histogram(np.log10(pool[asked]), np.arange(7))[0].min() >= 1


class Lowest(Goal):
    """Looks around the best run, outside the pool where it may."""

    needs_learner = needs_pool = False

    def check(self, columns, outputs):
        if outputs is not None and outputs.size != 1:
            raise ValueError("one output, please")

    def aim(self, evidence):
        best, low = evidence.X[evidence.Y.argmin()], evidence.Y.min()
        candidates = evidence.pool
        if evidence.may_leave_pool:
            candidates = best + 0.1 * evidence.rng.normal(size=(50, 2))
        measure = np.exp(-50 * np.square(candidates - best).sum(1))
        return Aim(candidates, measure, low, f"lowest {low:.3f}", 1 / len(evidence.X))


class Watching(Lowest):
    """Shows each round's evidence and aim to ``look``."""

    def __init__(self, look):
        self.look = look

    def aim(self, evidence):
        aim = super().aim(evidence)
        self.look(evidence, aim)
        return aim


def test_a_goal_sees_what_was_predicted_before_each_run(pool):
    seen = []
    goal = Watching(lambda evidence, aim: seen.append(evidence))
    cheap_study(estimator=BayesianRidge(), goal=goal, n_samples=[10, 12, 14]).fit(
        pool, smooth(pool)
    )
    first = BayesianRidge().fit(seen[0].X, seen[0].Y[:, 0])
    for evidence in seen[1:]:  # the learner is not trained again until the end
        mean, std = first.predict(evidence.X[10:], return_std=True)
        assert_allclose(evidence.forecast_mean[10:, 0], mean)
        assert_allclose(evidence.forecast_std[10:, 0], std)
        assert np.isnan(evidence.forecast_mean[:10]).all()
    assert_array_equal(seen[2].rounds, np.repeat([0, 1, 2], [10, 2, 2]))


def doubt_few_runs(evidence, aim):
    if len(evidence.X) < 25:
        aim.warn(f"only {len(evidence.X)} runs", RuntimeWarning)


def journalled_warnings(path):
    with closing(Journal(path)) as journal:
        return journal.setting("answer_warnings")


def test_the_last_answers_warnings_are_issued_and_journalled(pool, tmp_path):
    path, goal = tmp_path / "runs.db", Watching(doubt_few_runs)
    model = cheap_study(goal=goal, oracle=smooth, journal=path, n_samples=[10, 20])
    with pytest.warns(RuntimeWarning) as said:
        model.fit(pool)
    assert [(str(w.message), w.filename) for w in said] == [("only 20 runs", __file__)]
    assert [record["warnings"] for record in model.history_] == [["only 10 runs"], ["only 20 runs"]]
    assert journalled_warnings(path) == ["only 20 runs"]
    cheap_study(journal=path).tell(pool[:1] / 2, [1.0])  # a process without the goal
    assert journalled_warnings(path) == ["only 20 runs"]
    with pytest.warns(RuntimeWarning, match="only 22 runs"):
        model.tell(pool[:1] / 3, [1.0])
    assert journalled_warnings(path) == ["only 22 runs"]
    model.set_params(n_samples=30).fit(pool)
    assert journalled_warnings(path) == []


@pytest.mark.parametrize(("n_inputs", "budget", "first"), [(2, 30, 8), (80, 60, 20), (80, 10, 5)])
def test_a_goals_first_batch_leaves_room_to_adapt(n_inputs, budget, first):
    pool = make_pool([(-1, 1)] * n_inputs, 128, random_state=0)
    model = cheap_study(goal=Lowest(), n_samples=budget).fit(pool, smooth(pool))
    assert (model.history_[0]["n_samples"], len(model.y_)) == (first, budget)


def test_a_goal_that_wants_no_more_runs_stops_the_study(pool):
    def decline(evidence, aim):
        if len(evidence.X) >= 12:
            aim.choose = lambda *arguments: np.array([], dtype=int)

    model = cheap_study(goal=Watching(decline), oracle=smooth, n_samples=40).fit(pool)
    assert (len(model.y_), model.stop_reason_, model.answer_) == (12, "converged", model.y_.min())
    with pytest.warns(UserWarning, match="has converged"):
        assert not len(model.propose(pool, 3))
    small = cheap_study(goal=Lowest(), n_samples=40).fit(pool[:9], smooth(pool[:9]))
    assert small.stop_reason_ == "pool_exhausted"


def test_a_goal_whose_model_overflows_goes_on_and_says_so(pool):
    def overflow(evidence, aim):
        aim.measure[::2], aim.measure[1] = np.nan, np.inf

    model = quick_study(goal=Watching(overflow), oracle=smooth, n_samples=20, target_error=1)
    with pytest.warns(UserWarning, match="not finite everywhere"):
        assert len(model.fit(pool).y_) == 20


def test_prior_runs_alone_give_an_answer(pool, tmp_path):
    model = cheap_study(goal=Lowest(), oracle=Counting(), n_samples=0, journal=tmp_path / "runs.db")
    model.fit(pool, X_init=pool[:9], y_init=smooth(pool[:9]))
    assert (model.oracle.points, model.answer_) == ([], smooth(pool[:9]).min())
    assert (len(model.history_), model.stop_reason_) == (1, "budget")
    with pytest.raises(ValueError, match="positive integer budget"):
        model.fit(pool)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [True, True, True]),
        ({"b": (0.2, 0.2)}, [True, False, True]),
        ({"a": (0, 0.5)}, [True, False, False]),
        ({"gas": ["air"]}, [True, True, False]),
    ],
)
def test_a_goal_is_told_which_runs_a_narrowed_pool_covers(change, expected):
    inputs, seen = {"a": (0, 1), "b": (0, 1), "gas": ["air", "neon"]}, []
    X = pd.DataFrame({"a": [0, 0.6, 1], "b": [0.2, 0.7, 0.2], "gas": ["air", "air", "neon"]})
    goal = Watching(lambda evidence, aim: seen.append(evidence.in_domain))
    model = cheap_study(goal=goal, n_samples=0)
    pool = make_pool(inputs | change, 256, random_state=0)
    model.fit(pool, pool.a, X_init=X, y_init=X.a)
    assert_array_equal(seen[-1], expected)


class Within(Lowest):
    def __init__(self, constraint, output=None):
        self.constraint, self.output = constraint, output

    def explore(self, evidence):
        return Aim(evidence.pool, evidence.measure, allowed=self.constraint(evidence.pool))

    def aim(self, evidence):
        aim = super().aim(evidence)
        aim.allowed = self.constraint(aim.candidates)
        return aim


def left_of(edge):
    return lambda X: X[:, 0] < edge


@pytest.mark.parametrize(
    ("second", "is_new"),
    [
        (Within(left_of(0), lambda Y: (Y[:, 0] - 1) ** 2), False),
        (Within(left_of(-0.5), lambda Y: (Y[:, 0] - 1) ** 2), True),
        (Within(left_of(0.02), lambda Y: (Y[:, 0] - 1) ** 2), True),
        (Within(left_of(0), lambda Y: (Y[:, 0] - 1.01) ** 2), True),
    ],
)
def test_a_goals_function_is_known_by_its_code_and_constants(pool, tmp_path, second, is_new):
    model = cheap_study(oracle=Counting(), journal=tmp_path / "runs.db", n_samples=[8])
    model.set_params(goal=Within(left_of(0), lambda Y: (Y[:, 0] - 1) ** 2)).fit(pool)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model.set_params(goal=second).fit(pool)
    assert any("no study with this pool" in str(w.message) for w in said) == is_new
    assert second.constraint(model.X_).all()
    assert is_new or len(model.oracle.points) == 8


class CountedConstraint:
    def __init__(self):
        self.n_calls = 0

    def __call__(self, X):
        self.n_calls += 1
        return X[:, 0] < 0


@pytest.mark.filterwarnings("error")
def test_a_constraints_counter_is_no_change(pool, tmp_path):
    model = cheap_study(oracle=Counting(), journal=tmp_path / "runs.db", n_samples=[8])
    first, second = CountedConstraint(), CountedConstraint()
    second.n_calls = 1000
    for constraint in first, first, second:
        model.set_params(goal=Within(constraint), random_state=None).fit(pool)
    assert len(model.oracle.points) == 8


def test_a_goals_functions_get_no_made_up_numbers(pool, tmp_path):
    def refuse(Y):
        pytest.fail("This goal never uses its output.")

    model = cheap_study(goal=Within(left_of(0), refuse), oracle=smooth, n_samples=[8])
    model.set_params(journal=tmp_path / "runs.db").fit(pool).fit(pool)


def test_a_journal_that_knows_a_goal_by_what_its_functions_returned(pool, tmp_path):
    path, goal = tmp_path / "runs.db", Within(left_of(0), lambda Y: (Y[:, 0] - 1) ** 2)
    model = cheap_study(goal=goal, oracle=Counting(), journal=path, n_samples=[8]).fit(pool)
    as_released = "Within(constraint=code, output=code) where 688c964e3641dcc7 of aa38469006e2b5d5"
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("UPDATE batches SET goal = ?", [as_released])
    with warnings.catch_warnings(action="error"):
        assert len(model.fit(pool).oracle.points) == 8
    with pytest.warns(OracleWarning, match="no study with this pool"):
        model.set_params(goal__output=lambda Y: Y[:, 0]).fit(pool)


def test_a_journal_that_has_only_the_goals_signature(pool, tmp_path):
    path, goal = tmp_path / "runs.db", Within(left_of(0))
    model = cheap_study(goal=goal, oracle=Counting(), journal=path, n_samples=[8]).fit(pool)
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("UPDATE batches SET goal = ?", [goal.signature()])
    assert len(model.fit(pool).oracle.points) == 8
    with pytest.warns(OracleWarning, match="no study with this pool"):
        model.set_params(goal=Within(left_of(-0.5))).fit(pool)
    assert (model.X_[:, 0] < -0.5).all()


def test_a_new_question_does_not_finish_the_old_ones_batch(pool, tmp_path):
    simulate = Counting(smooth_point, on_batch=3, misbehave=KeyboardInterrupt())
    model = cheap_study(oracle=PointwiseOracle(simulate), journal=tmp_path / "runs.db")
    with pytest.raises(KeyboardInterrupt):
        model.set_params(goal=Within(left_of(1)), n_samples=[12]).fit(pool)
    model.set_params(goal=Within(left_of(0)), n_samples=[14]).fit(pool)
    assert_array_equal(model.X_[:2], simulate.batches[:2])
    assert (model.X_[2:, 0] < 0).all()


def test_a_goal_leaves_the_pool_and_resumes(pool, tmp_path, capsys):
    simulate = Counting(smooth_point, on_batch=19, misbehave=KeyboardInterrupt())
    settings = {"goal": Lowest(), "n_samples": 30, "oracle": PointwiseOracle(simulate)}
    with pytest.raises(KeyboardInterrupt):
        cheap_study(**settings, journal=tmp_path / "runs.db").fit(pool)
    model = cheap_study(**settings, journal=tmp_path / "runs.db", verbose=True).fit(pool)
    assert len(simulate.batches) == 31
    assert_array_equal(model.X_, cheap_study(**settings).fit(pool).X_)
    assert_array_equal(model.sample_indices_ < 0, np.arange(30) >= 8)
    assert model.answer_ == model.y_.min()
    assert model.history_[-1]["answer"] == f"lowest {model.answer_:.3f}"
    assert model.history_[-1]["answer"] in capsys.readouterr().err


def test_a_goal_keeps_to_a_table_and_stops_on_its_own_error(pool):
    model = cheap_study(goal=Lowest(), n_samples=100, target_error=1 / 19).fit(pool, smooth(pool))
    assert (len(model.y_), model.stop_reason_) == (20, "target_error")
    assert_array_equal(pool[model.sample_indices_], model.X_)
    assert_allclose(model.predict(pool), Ridge().fit(model.X_, model.y_).predict(pool))


@pytest.mark.parametrize("through", ["journal", "warm start"])
def test_a_global_study_goes_on_with_a_goal(pool, tmp_path, through):
    journal = tmp_path / "runs.db" if through == "journal" else None
    model = cheap_study(oracle=Counting(), journal=journal, warm_start=not journal).fit(pool)
    earlier = model.X_
    model.set_params(goal=Lowest(), n_samples=38).fit(pool)
    assert_array_equal(model.X_[:30], earlier)
    assert (len(model.oracle.points), model.answer_) == (38, model.y_.min())


def test_a_goal_through_propose_and_tell(pool, tmp_path):
    for _ in range(3):
        X = cheap_study(goal=Lowest(), journal=tmp_path / "runs.db").propose(pool, 5)
        model = cheap_study(goal=Lowest(), journal=tmp_path / "runs.db").tell(X.round(5), smooth(X))
    assert (len(model.y_), len(model.pending_), model.answer_) == (15, 0, model.y_.min())
    assert_array_equal(model.sample_indices_ < 0, np.arange(15) >= 5)
    assert not set(model.ask(pool, 5)) & set(model.sample_indices_)


def test_a_goal_that_does_not_fit_the_outputs_costs_one_run(pool, tmp_path):
    model = cheap_study(goal=Lowest(), oracle=Counting(np.sin), journal=tmp_path / "runs.db")
    for _ in range(2):
        with pytest.raises(ValueError, match="one output"):
            model.fit(pool)
    assert len(model.oracle.points) == len(read_journal(model.journal)["y0"]) == 1


@pytest.mark.parametrize("fault", [CancelledError(), BrokenExecutor(), OracleError("lost")])
def test_a_batch_oracles_machinery_fails_no_point(pool, tmp_path, fault):
    model = cheap_study(oracle=Counting(on_batch=2, misbehave=fault), journal=tmp_path / "runs.db")
    with pytest.raises(type(fault)):
        model.fit(pool)
    assert len(read_journal(model.journal)["y"]) == 10
    assert len(model.fit(pool).y_) == 30
