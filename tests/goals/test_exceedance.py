"""Exceedance on outputs that are not smooth, on several thresholds, and its warnings."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

from sklearn_cas4dl import CAS4DLRegressor, load, make_pool, save
from sklearn_cas4dl.cli._study import StudyFile
from sklearn_cas4dl.goals import Exceedance
from sklearn_cas4dl.goals._exceedance.readings import intervals, without_jump
from sklearn_cas4dl.plotting import ExceedanceDisplay
from tests.helpers import Counting

NORMAL = stats.norm()
PLANE = [NORMAL] * 2
ROUNDS = [10, 16, 22, 28, 36]
INF = np.inf

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")


def study(oracle, goal, n_samples=ROUNDS, pool=None):
    pool = make_pool(goal.inputs, 256, random_state=0) if pool is None else pool
    settings = {"oracle": oracle, "goal": goal, "n_samples": n_samples, "random_state": 0}
    return CAS4DLRegressor(DummyRegressor(), **settings).fit(pool)


def assert_holds(answer, truth, within):
    assert answer.low <= truth <= answer.high
    assert answer.value == pytest.approx(truth, rel=within)
    assert not answer.warnings


@pytest.mark.parametrize(
    ("margins", "low", "high"),
    [
        ([-1.3, 0.2, 0.0], [-1.3, 0.2, 0], [-1.3, 0.2, 0]),  # exact
        ([0, 0, 0.31, 1.7], [-INF, -INF, 0.31, 1.7], [0, 0, 0.31, 1.7]),  # clipped
        ([-2, 0, 0, 1], [-3, -1, -1, 0], [-2, 0, 0, 1]),  # whole numbers, and a tie is no event
        ([-2.3, -0.3, -0.3, 0.7], [-3, -1, -1, 0], [-2, 0, 0, 1]),  # a threshold between them
        ([-0.5, -0.5, 0.5, 0.5], [-INF, -INF, 0, 0], [0, 0, INF, INF]),  # a flag
        ([-1.3, 0.2, 1e300], [-1.3, 0.2, 0], [-1.3, 0.2, INF]),  # wild
        ([-1.3, 0.21, -999, -999], [-1.3, 0.21, -INF, -INF], [-1.3, 0.21, 0, 0]),  # a code
    ],
)
def test_what_results_say_of_the_margin(margins, low, high):
    np.testing.assert_allclose(intervals(np.array(margins, dtype=float)), [low, high], atol=1e-9)


def test_closing_a_jump_keeps_the_order_and_the_sides(rng):
    for at in [*rng.normal(0, 0.3, 20), 0]:
        smooth = np.sort(rng.normal(size=40))
        margins = smooth + 5 * ((smooth > at) * 1.0 - (at < 0))
        closed = without_jump(margins)[0]
        assert np.array_equal(closed > 0, margins > 0)
        assert 0 < np.diff(closed).min() <= np.diff(closed).max() < 4
    assert without_jump(np.linspace(-1, 1, 40)) is None


@pytest.mark.parametrize(
    ("spoil", "within"),
    [
        (lambda r: r.clip(0), 0.05),
        (np.ceil, 0.3),
        (lambda r: r + np.where(r > 0, 4, -1), 0.3),
        (lambda r: np.where(r > 1, 1e300, r), 0.05),
    ],
    ids=["clipped", "whole", "jump", "wild"],
)
def test_an_output_that_is_not_smooth(spoil, within):
    model = study(lambda X: spoil(X.sum(1) - 3), Exceedance(0, inputs=PLANE))
    assert_holds(model.answer_, NORMAL.sf(3 / 2**0.5), within)


def test_equal_results_are_only_counted():
    with pytest.warns(UserWarning, match="All 20 runs gave the same result"):
        model = study(lambda X: np.ones(len(X)), Exceedance(1, inputs=PLANE), [10, 20])
    assert model.answer_.value == model.answer_.low == 0
    assert stats.binom.pmf(0, 20, model.answer_.high) == pytest.approx(0.01)
    assert "not in it" in model.goal.report(model, {}).figures[-1][0]


def test_an_event_that_no_run_reached_is_not_ruled_out():
    least = stats.chi2.ppf(1e-3, 30)
    goal = Exceedance(least, below=True, inputs=[NORMAL] * 30)
    # One batch, since a second would seek the event, and might find it.
    with pytest.warns(UserWarning, match="None of the 24 runs passed"):
        answer = study(lambda X: np.square(X).sum(1), goal, [24]).answer_
    assert answer.low == 0 < 1e-3 < answer.high


def two_outputs(X):
    return {"stress": 200 + 20 * X[:, 0], "gap": 0.03 + 0.01 * X[:, 1]}


def test_no_more_runs_than_inputs_give_no_answer_without_a_warning(rng):
    def oracle(X):
        return X[:, 0] + 0.05 * rng.normal(size=len(X))

    with pytest.warns(UserWarning, match="30 runs cannot test all of 30 inputs"):
        answer = study(oracle, Exceedance(2.0, inputs=[NORMAL] * 30), 30).answer_
    assert answer.low <= NORMAL.sf(2) <= answer.high


def test_any_of_several_through_propose_tell_and_a_file(tmp_path):
    goal = Exceedance({"stress": 260, "gap": 0}, below={"gap": True}, inputs=PLANE)
    pool = make_pool(PLANE, 256, random_state=0)
    save(study(two_outputs, goal, [8, 12], pool), tmp_path / "model")
    model = load(tmp_path / "model")
    X = model.propose(pool, 4)
    model.tell(X, two_outputs(X))
    assert_holds(model.answer_, 1 - NORMAL.cdf(3) ** 2, 0.02)
    headline = model.goal.report(model, {"stress": "MPa"}).headline
    assert "stress is above 260 MPa or gap is below 0 is 0.002" in headline
    assert f"{model.answer_.high:.3g}" in headline
    is_event = (model.y_[:, 0] > 260) | (model.y_[:, 1] < 0)
    assert np.array_equal(ExceedanceDisplay.from_estimator(model).y > 0, is_event)


def test_any_of_several_in_a_pool(rng):
    pool = rng.normal(size=(2000, 2))
    model = study(two_outputs, Exceedance({"stress": 240, 1: 0.05}), [8, 14], pool)
    assert model.answer_.value == pytest.approx(np.mean(pool.max(1) > 2), abs=1e-3)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (Exceedance({}), "at least one output"),
        (Exceedance({"gap": "1"}), "threshold must be"),
        (Exceedance({"gap": 1}, output="gap"), "leave out output"),
        (Exceedance({"gap": 1}, below={"sag": True}), "'sag', which has no threshold"),
        (Exceedance({"gap": 1}, below={"gap": 1}), "below must be"),
        (Exceedance(1, below={"gap": True}), "below must be"),
    ],
)
def test_bad_thresholds_cost_no_run(goal, message, pool):
    oracle = Counting(two_outputs)
    with pytest.raises(ValueError, match=message):
        study(oracle, goal, 8, pool)
    assert not oracle.batches


STUDY = """
command = ["true"]
runs = 20
inputs = { a = [0, 1] }
outputs = { stress = { after = "stress =" }, gap = { after = "gap =" } }
[goal]
kind = "exceedance"
threshold = { stress = 250, gap = 0.02 }
below = { gap = true }
"""


def test_a_study_files_table_of_thresholds():
    goal = StudyFile.of_text(Path("study.toml"), STUDY).goal()
    assert (goal.threshold, goal.below) == ({"stress": 250, "gap": 0.02}, {"gap": True})
    with pytest.raises(ValueError, match=r"no output 'gab'\. Did you mean gap"):
        StudyFile.of_text(Path("study.toml"), STUDY.replace("gap = 0.02", "gab = 0.02")).goal()
