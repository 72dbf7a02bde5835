"""Exceedance where the runs are noisy, fail, or never reach the event, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, load, make_pool, save
from sklearn_cas4dl.goals import Evidence, Exceedance
from sklearn_cas4dl.goals._exceedance.crashes import find_edges
from sklearn_cas4dl.goals._exceedance.events import events_of
from sklearn_cas4dl.goals._exceedance.margin import LearnerMargin
from sklearn_cas4dl.goals._exceedance.noise import Noise
from sklearn_cas4dl.goals._exceedance.verdict import Verdict
from sklearn_cas4dl.tables import Columns, Outputs

NORMAL = stats.norm()
PLANE = [NORMAL] * 2
SQUARE = [(0, 1)] * 2

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_cas4dl.OracleWarning")


def evidence_of(X, Y, pool, rng, **more):
    outputs = Outputs(Y.shape[1:], None)
    Y = Y.reshape(len(Y), -1)
    return Evidence(X, Y, pool, np.ones(len(pool)), Columns.of(pool), outputs, rng, **more)


def answer_after(goal, X, Y, rng, pool=None, **more):
    if pool is None:
        pool = make_pool(goal.inputs, 64, random_state=0)
    return goal.aim(evidence_of(X, Y, pool, rng, **more)).answer


def even_noise(n_runs, rng):
    """Shuffled normal quantiles, whose spread is not left to chance."""
    return rng.permutation(NORMAL.ppf((np.arange(n_runs) + 0.5) / n_runs))


@pytest.mark.parametrize("kind", ["inputs", "pool", "function"])
def test_noise_counts(kind, rng):
    X = 1.5 * make_pool(PLANE, 128, random_state=1)
    Y = X.sum(1) + even_noise(128, rng)
    goal = Exceedance(4.0, inputs=None if kind == "pool" else PLANE)
    if kind == "function":
        Y = np.column_stack([Y + np.abs(X[:, 0]), np.abs(X[:, 0])])
        goal.output = lambda Y: Y[:, 0] - Y[:, 1]
    answer = answer_after(goal, X, Y, rng, make_pool(PLANE, 4096, random_state=0))
    truth = NORMAL.sf(4 / np.sqrt(3))  # The mean alone passes with a fifth of this chance.
    assert answer.low < truth < answer.high
    assert truth / 2 < answer.value < 2 * truth


def test_an_event_that_only_noise_brings_about(rng):
    X = make_pool(SQUARE, 128, random_state=1)
    Y = 0.3 * X[:, 0] + 0.5 * even_noise(128, rng)
    answer = answer_after(Exceedance(1.0, inputs=SQUARE), X, Y, rng)
    truth = stats.norm.sf(1.0, 0.3 * np.linspace(0, 1, 1000), 0.5).mean()
    assert 0 < answer.low < truth < answer.high
    assert answer.value == pytest.approx(truth, rel=0.3)


def test_the_learners_margin_tells_noise_from_error(rng):
    X = make_pool(SQUARE, 64, random_state=1)
    Y = X[:, 0] + 0.3 * even_noise(64, rng)
    model = CAS4DLRegressor(CommitteeRegressor(n_jobs=1), random_state=0).tell(X, Y)
    evidence = evidence_of(X, Y, X, rng, predictor=model._study.learner)
    (event,) = events_of(Exceedance(1.1), evidence.outputs)
    verdict = Verdict.of(LearnerMargin(evidence, event, Noise(0.3**2, doubt=0.5)), X)
    truth = stats.norm.sf(1.1, X[:, 0], 0.3).mean()
    assert verdict.least.mean() < truth < verdict.most.mean()
    assert verdict.chance.mean() == pytest.approx(truth, rel=0.5)


def test_an_exact_but_rough_output(rng):
    def rough(X):
        return X.sum(1) + 0.3 * np.sin(23 * X[:, 0]) * np.cos(17 * X[:, 1])

    X = 1.5 * make_pool(PLANE, 64, random_state=1)
    answer = answer_after(Exceedance(3.0, inputs=PLANE), X, rough(X), rng)
    truth = np.mean(rough(make_pool(PLANE, 2**16, random_state=0)) > 3)
    assert answer.low < truth < answer.high
    assert answer.value == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("inputs", [SQUARE, None])
def test_the_bounds_allow_for_the_event_where_runs_fail(inputs, tmp_path):
    def solver(X):
        return np.where(X[:, 1] > 0.8, np.nan, X[:, 0])

    X = make_pool(SQUARE, 64, random_state=1)
    model = CAS4DLRegressor(DummyRegressor(), goal=Exceedance(0.9, inputs=inputs), random_state=0)
    model.ask(make_pool(SQUARE, 1024, random_state=0), 1)
    with pytest.warns(UserWarning, match="Runs fail in a region"):
        model.tell(X, solver(X))
    save(model, tmp_path / "model")
    answer = load(tmp_path / "model").answer_
    assert answer.running_share == pytest.approx(0.8, abs=0.03)
    assert answer.value == pytest.approx(0.1, rel=0.1)
    assert 0.04 < answer.low <= 0.1 * 0.8
    assert 0.1 * 0.8 + 0.2 <= answer.high < 0.45
    assert "% of the inputs where runs work" in model.goal.report(model, {}).headline


def test_a_few_failures_show_two_edges(rng):
    X = make_pool(SQUARE, 64, random_state=1)
    has_failed = abs(X[:, 0] - 0.5) > 0.45
    edges = find_edges(X[~has_failed], X[has_failed], rng)
    points = np.array([[0.01, 0.5], [0.5, 0.5], [0.99, 0.5]])
    assert np.any([edge.fails(points) for edge in edges], axis=0).tolist() == [True, False, True]


def test_accidents_seldom_pass_for_an_edge(rng):
    runs = rng.normal(size=(200, 40, 3))
    assert np.mean([bool(find_edges(X[4:], X[:4], rng)) for X in runs]) < 0.1


def test_accidents_do_not_widen_the_bounds(rng):
    X = 2 * make_pool(PLANE, 32, random_state=1)
    failed = np.array([[0.0, 0.0], [1.0, 1.5], [-1.0, 0.5]])
    answer = answer_after(Exceedance(4.0, inputs=PLANE), X, X.sum(1), rng, failed=failed)
    assert answer.running_share == 1
    assert answer.high < 1.05 * NORMAL.sf(4 / np.sqrt(2))


def test_bounds_hold_if_no_run_of_many_inputs_is_in_the_event(rng):
    goal = Exceedance(stats.chi2.ppf(1e-3, 30), below=True, inputs=[NORMAL] * 30)
    for X in rng.normal(size=(2, 24, 30)):
        answer = answer_after(goal, X, np.square(X).sum(1), rng)
        assert answer.low <= 1e-3 <= answer.high
