"""Limits, fronts and noise, against closed forms and counting."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge

from sklearn_cas4dl import CAS4DLRegressor, OracleWarning, load, make_pool, save
from sklearn_cas4dl.cli import main
from sklearn_cas4dl.goals import Optimum, Pareto
from sklearn_cas4dl.goals._optimum.front import (
    Boxes,
    ReferenceSqueeze,
    count_dominators,
    hypervolume,
)
from sklearn_cas4dl.goals._optimum.improvement import Improvement
from sklearn_cas4dl.goals._optimum.response import without_penalties
from sklearn_cas4dl.goals._protocol import Evidence
from sklearn_cas4dl.plotting import OptimumDisplay, ParetoDisplay
from sklearn_cas4dl.tables import Columns, Outputs
from sklearn_cas4dl.transforms import Identity
from tests.helpers import Counting

SQUARE = [(0, 1)] * 2
SECTION = {"width": (1.0, 4.0), "height": (1.0, 3.0)}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def study(oracle, goal, n_samples, pool=None, **settings):
    pool = make_pool(goal.inputs, 256, random_state=0) if pool is None else pool
    model = CAS4DLRegressor(Ridge(), oracle=oracle, goal=goal, n_samples=n_samples, **settings)
    return model.set_params(random_state=0).fit(pool)


def beam(X):
    return pd.DataFrame({"mass": X.width * X.height, "stiffness": X.width * X.height**3})


def bowl(X):
    return ((X - 0.3) ** 2).sum(1)


@pytest.mark.parametrize("n_objectives", [1, 2, 3, 4])
def test_hypervolume_and_dominance_against_counting(n_objectives):
    costs = np.random.default_rng(n_objectives).integers(0, 7, (25, n_objectives)).astype(float)
    cells = np.indices([6] * n_objectives).reshape(n_objectives, -1).T
    dominated = (costs <= cells[:, None]).all(2).any(1).sum()
    assert hypervolume(costs, np.full(n_objectives, 6.0)) == dominated
    is_beaten = ((costs <= costs[:, None]).all(2) & (costs < costs[:, None]).any(2)).any(1)
    front = costs[count_dominators(costs) == 0]
    assert sorted(map(tuple, front)) == sorted(set(map(tuple, costs[~is_beaten])))


def test_the_expected_gain_in_hypervolume_against_sampling():
    front, reference = np.array([[1.0, 3, 2], [2, 1, 3], [3, 2, 1], [2, 2, 2]]), np.full(3, 4.0)
    mean, std = np.array([1.5, 2.5, 1.8]), np.array([0.5, 1.0, 0.2])
    draws = stats.qmc.MultivariateNormalQMC(mean, np.diag(std**2), rng=0).random(1024)
    boxes, plain = Boxes.below(reference, front), SimpleNamespace(warp=Identity())
    expected = np.mean([boxes.volumes(each).sum() for each in draws])
    moments = list(zip(mean[:, None], std[:, None] ** 2, strict=True))
    found = np.exp(Improvement([plain] * 3, [], boxes).score_of(moments))
    assert found == pytest.approx(expected, rel=0.01)


def test_a_piece_of_the_front_beyond_the_reference_point_is_worth_a_run():
    front, plain = np.array([[0.0, 1], [1, 0]]), SimpleNamespace(warp=Identity())
    squeeze = ReferenceSqueeze(front.max(0), reference=np.full(2, 2.0), farthest=np.full(2, 11.0))
    search = Improvement([plain] * 2, [], Boxes.below(squeeze.farthest, front), None, squeeze)
    costs = np.array([[6.0, -3], [0.5, 0.5], [0.5, -1]])
    gains = np.exp(search.score_of([(column, np.full(3, 1e-12)) for column in costs.T]))
    # A cost of 6 is halfway out, so it counts as 1.5. Within the front's ends nothing changes.
    assert gains == pytest.approx([0.5 * 3, 0.5 * 0.5, 0.5 * 2 + 1 * 1], rel=1e-4)


def test_a_design_where_two_limits_meet_though_no_early_run_meets_them():
    def simulate(X):
        return np.column_stack([X[:, 0], bowl(X - 0.4), X[:, 1]])

    goal = Optimum(output=0, limits={1: (None, 0.05**2), 2: (0.73, 0.74)}, inputs=SQUARE)
    model = study(simulate, goal, 22)
    assert (model.y_[:8, 1] > 0.05**2).all()
    answer = model.answer_
    assert answer.feasible and answer.limited[0] <= 0.05**2 and answer.x[1] >= 0.73
    assert answer.x == pytest.approx([0.66, 0.73], abs=1e-3)
    assert (answer.mean, answer.std) == (answer.value, 0)
    assert OptimumDisplay.from_estimator(model).ax_[0, 0].lines[0].get_ydata()[-1] == answer.value


@pytest.mark.parametrize("kind", [Optimum, Pareto])
def test_limits_that_cannot_be_met_are_said_so_everywhere(kind, tmp_path):
    objectives = {"output": "mass"} if kind is Optimum else {"outputs": ["mass", "stiffness"]}
    goal = kind(**objectives, limits={"stiffness": (200, None)}, inputs=SECTION)
    with pytest.warns(UserWarning, match=r"has stiffness = 10[78]\S*, which must be at least 200"):
        save(study(beam, goal, [8, 10, 12]), tmp_path / "model")
    model = load(tmp_path / "model")
    report = model.goal.report(model, {})
    assert not model.answer_.feasible and "no run meets the limits" in str(model.answer_)
    assert report.headline.startswith("No run meets the limits") and report.warnings
    assert report.displays[0].from_estimator(model).figure_.axes


@pytest.mark.parametrize(
    ("sign", "limit"), [(1, (None, 0)), (1, (None, 0.001)), (-1, (-0.001, None))]
)
def test_the_level_before_a_limited_outputs_floor_is_tried_before_more_polishing(sign, limit, rng):
    """No run has the pipe of 0.75, which is the smallest that does not flood."""
    sizes = [0.45, 0.525, 0.6, 0.675, 0.75, 0.825, 0.9]
    pipes = np.take(sizes, [0, 1, 1, 2, 3, 3, 6, 5, 6, 5, 5, 5])
    areas = np.append(rng.uniform(1, 4, 8), [1, 1.002, 1.001, 1])
    flood = np.interp(pipes, sizes[:5], [1.288, 0.788, 0.383, 0.114, 0])
    X = np.column_stack([areas, pipes])
    Y = np.column_stack([areas + 1.5 * pipes, sign * flood])
    evidence = Evidence(X, Y, X, np.ones(len(X)), Columns.of(X), Outputs((2,)), rng)
    aim = Optimum(output=0, limits={1: limit}, inputs=[(1, 4), set(sizes)]).aim(evidence)
    batch = aim.candidates[aim.choose(2, np.ones(len(aim.candidates)), X[:0], evidence)]
    assert aim.answer.x.tolist() == [1, 0.825]
    assert 0.75 in batch[:, 1]
    # The smaller pipe would save 0.1125, and the runs leave it a fair chance of not flooding.
    assert np.exp(aim.scores[0].max()) > 0.05 * 0.1125


def test_a_front_of_real_runs_that_is_saved_and_resumed(tmp_path):
    goal = Pareto(["mass", "stiffness"], maximize=[False, True], inputs=SECTION)
    goal.set_params(limits={"mass": (None, 6)})
    model = study(beam, goal, [8, 12, 16, 20], journal=tmp_path / "runs.db")
    answer = model.answer_
    assert np.array_equal(beam(answer.X), answer.Y) and len(answer.X) >= 10
    mass, stiffness = answer.Y.T
    assert (np.diff(answer.Y, axis=0) > 0).all() and mass.max() <= 6
    assert np.median(stiffness / np.minimum(mass**3, 9 * mass)) > 0.99
    assert np.array_equal(
        ParetoDisplay.from_estimator(model).ax_.collections[-1].get_offsets(), answer.Y
    )
    save(model, tmp_path / "model")
    assert load(tmp_path / "model").answer_.X.equals(answer.X)
    oracle = Counting(beam)
    resumed = study(oracle, goal, [8, 12, 16, 20], journal=tmp_path / "runs.db", keep_runs=True)
    assert not oracle.points and np.array_equal(resumed.answer_.Y, answer.Y)


def test_four_objectives_by_propose_and_tell():
    def distances(X):
        return ((X[:, None] - np.array([[2, 2], [2, 4], [4, 2], [4, 4]]) / 10) ** 2).sum(2)

    model = CAS4DLRegressor(Ridge(), goal=Pareto(range(4), inputs=SQUARE), random_state=0)
    pool = make_pool(SQUARE, 256, random_state=0)
    for size in (10, 4):
        X = model.propose(pool, size)
        model.tell(X, distances(X))
    last = np.vstack([model.propose(pool, 2), model.propose(pool, 2)])
    assert abs(last - 0.3).max() < 0.13  # the front is the square between the four centres
    assert min(np.linalg.norm(last[k] - last[:k], axis=1).min() for k in (1, 2, 3)) > 0.01
    assert ParetoDisplay.from_estimator(model).ax_.shape == (2, 3)


@pytest.mark.parametrize("inputs", [SQUARE, None])
def test_with_noise_the_answer_is_a_mean_and_not_the_luckiest_draw(inputs):
    rng, pool = np.random.default_rng(0), make_pool(SQUARE, 256, random_state=0)
    goal = Optimum(maximize=True, inputs=inputs)
    model = study(lambda X: 0.05 * rng.normal(size=len(X)) - bowl(X), goal, range(8, 41, 4), pool)
    answer, truth = model.answer_, -bowl(model.answer_.x[None])[0]
    assert 0 < answer.std < 0.025 and truth > -0.03
    assert abs(answer.mean - truth) < min(3 * answer.std, model.y_.max() - truth)
    assert "mean" in model.goal.report(model, {}).headline


def test_a_rough_simulator_is_not_taken_for_a_noisy_one():
    def rough(X):
        return bowl(X) + 0.05 * np.sin(300 * X.sum(1))

    model = study(rough, Optimum(inputs=SQUARE), range(8, 33, 4))
    assert (model.answer_.mean, model.answer_.std) == (model.y_.min(), 0)


def test_a_finished_search_does_not_repeat_itself():
    X = study(lambda X: X @ [1, 2], Optimum(inputs=SQUARE), 20).X_
    assert (X == 0).all(1).any()
    assert sum(np.linalg.norm(X[k] - X[:k], axis=1).min() < 0.05 for k in range(12, 20)) <= 1


@pytest.mark.parametrize("penalty", [1e9, 1e300])
def test_penalties_are_clipped_and_polished_runs_are_no_reason_to(penalty):
    costs = np.array([penalty, 3, penalty, 1, penalty, penalty, penalty, 2, 0, 1e-12])
    assert np.array_equal(without_penalties(costs, 0), np.minimum(costs, 6))


def test_a_run_that_the_new_pool_rules_out_is_not_the_answer():
    model = study(bowl, Optimum(), 8, make_pool(SQUARE, 64, random_state=0))
    model.set_params(warm_start=True, n_samples=12)
    assert model.fit(make_pool([(0, 1), (0.9, 0.9)], 64, random_state=0)).answer_.x[1] == 0.9


def test_answers_that_the_runs_do_not_support_warn():
    X = make_pool(SQUARE, 16, random_state=0)
    for goal, Y, message in [
        (Optimum(), np.ones(16), "Every run gave the same"),
        (Optimum(), np.append(bowl(X[:15]), -5), "has not settled"),
        (Pareto([0, 1]), np.outer(bowl(X), [1, 2]), "no trade-off has been found"),
    ]:
        with pytest.warns(UserWarning, match=message):
            CAS4DLRegressor(Ridge(), goal=goal).tell(X, Y)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (Optimum(limits=[0, 1]), "limits must be a dict"),
        (Optimum(limits={0: 250}), "must be a pair"),
        (Optimum(limits={0: {"max": 1}}), "key low or high"),
        (Optimum(limits={0: (2, 1)}), "low < high"),
        (Optimum(limits={0: (np.nan, 1)}), "low < high"),
        (Pareto("ab"), "a list of 2 to 4"),
        (Pareto(range(5)), "a list of 2 to 4"),
        (Pareto([0, 0]), "must differ"),
        (Pareto([0, 1], maximize=[True]), "one for each"),
        (Pareto([0, 1], maximize={2: True}), "not among"),
        (Pareto([0, 1], maximize="yes"), "True or False"),
    ],
)
def test_bad_arguments_cost_no_run(goal, message):
    oracle = Counting(bowl)
    with pytest.raises(ValueError, match=message):
        study(oracle, goal, 8, make_pool(SQUARE, 16))
    assert not oracle.points


def test_a_front_from_a_study_file(tmp_path, capsys):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "solve.py").write_text("print('sag', 1 / {{a}})")
    (tmp_path / "study.toml").write_text(f"""
        command = ['{sys.executable}', "-S", "solve.py"]
        template = "case"
        runs = 8
        inputs = {{ a = {{ low = 1, high = 2 }} }}
        [outputs]
        sag = {{ after = "sag", unit = "mm" }}
        room = {{ formula = "3 - a" }}
        [goal]
        kind = "pareto"
        outputs = ["sag", "room"]
        maximize = {{ room = true }}
        limits = {{ sag = [-inf, 0.8] }}
    """)
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    assert "between low sag and high room, within the limits" in capsys.readouterr().out
    answer = load(next(tmp_path.rglob("*.cas4dl"))).answer_
    assert answer.feasible and answer.X.a.min() >= 1.25


def test_first_runs_are_not_wild_beside_a_crowd_at_the_optimum(recwarn):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.uniform(size=(8, 2)), rng.normal(0.3, 1e-3, (30, 2))])
    model, y = CAS4DLRegressor(Ridge(), goal=Optimum(inputs=SQUARE)), 1 + X.sum(1)
    model.ask(make_pool(SQUARE, 64, random_state=0), 1)
    model.tell(X, y)
    assert not [each for each in recwarn if "out of line" in str(each.message)]
    with pytest.warns(OracleWarning, match=r"out of line with the rest \(1\)"):
        model.tell([[0.5, 0.5]], [-4e6])
