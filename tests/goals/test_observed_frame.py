"""A frame of observations that is indexed by position."""

import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from sklearn_cas4dl import (
    CAS4DLRegressor,
    CommandOracle,
    JournalError,
    OracleWarning,
    PointwiseOracle,
    load,
    make_pool,
    save,
)
from sklearn_cas4dl.goals import Calibration
from sklearn_cas4dl.goals._calibration.labelled import abscissae, positions_along
from sklearn_cas4dl.goals._calibration.observations import ObservedData
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.learning._positions import oracle_for_goal
from sklearn_cas4dl.tables import Outputs, read_outputs

TIMES = pd.Index([0.25, 2, 7.5], name="time")
MEASURED = pd.DataFrame({"near": [0.5, 4, 15], "far": [10.5, np.nan, 25]}, TIMES)
CURVES = Outputs((6,), [f"{name}[{k}]" for name in ("near", "far") for k in range(3)])
POINTS = pd.DataFrame({"k": [1.0, 3.0]})
INPUTS = {"k": (1, 3)}
POOL = make_pool(INPUTS, 256, random_state=0)
EXPECTED = [[*(k * TIMES), *(10 + k * TIMES)] for k in POINTS.k]


def solve(point, end=8.0):
    """Its steps depend on the input."""
    times = np.linspace(0, end, int(5 * point["k"]))
    return pd.DataFrame({"near": point["k"] * times, "far": 10 + point["k"] * times}, times)


def run(oracle, observed=MEASURED):
    answer = oracle_for_goal(oracle, Calibration(observed))(POINTS)
    return read_outputs(answer, POINTS)[0]


@pytest.mark.parametrize(
    "oracle",
    [
        PointwiseOracle(solve),
        PointwiseOracle(lambda point: dict(solve(point).items())),
        lambda X: [solve(point) for _, point in X.iterrows()],
        lambda X: {"near": np.outer(X.k, TIMES), "far": 10 + np.outer(X.k, TIMES)},
    ],
    ids=["frame", "dict of series", "list of runs", "arrays at those times"],
)
def test_a_functions_curves_are_read_at_the_index(oracle):
    assert_allclose(run(oracle), EXPECTED)


def test_each_series_of_a_dict_has_its_own_positions():
    observed = {"near": MEASURED.near, "far": MEASURED.far.dropna()}
    assert_allclose(run(PointwiseOracle(solve), observed), np.delete(EXPECTED, 4, axis=1))


@pytest.mark.parametrize("is_pointwise", [True, False])
def test_a_run_that_ends_early_fails_alone(is_pointwise):
    def simulate(point):
        return solve(point, end=4 * point["k"])

    def simulate_batch(X):
        return [simulate(point) for _, point in X.iterrows()]

    with pytest.warns(OracleWarning, match="near runs from 0 to 4, short of 7.5"):
        results = run(PointwiseOracle(simulate) if is_pointwise else simulate_batch)
    assert_allclose(results, [[np.nan] * 6, EXPECTED[1]])


@pytest.mark.skipif(sys.platform == "win32", reason="the solver is printf")
def test_a_commands_curve_is_read_at_an_index_of_dates(tmp_path):
    printed = r"when,level\n2024-03-01 00:00,0\n2024-03-02 00:00,{{k}}\n"
    outputs = {"level": {"column": "level", "x": "when"}}
    oracle = CommandOracle(["printf", printed], outputs=outputs, folder=tmp_path)
    observed = pd.Series([1.0, 2.0], pd.to_datetime(["2024-03-01 06:00", "2024-03-01 18:00"]))
    assert_allclose(run(oracle, observed), [[0.25, 0.75], [0.75, 2.25]])
    with pytest.raises(ValueError, match="let a calibration give the positions"):
        oracle(POINTS)


@pytest.mark.skipif(sys.platform == "win32", reason="the solver is awk")
def test_the_unit_in_an_indexs_name_must_be_the_commands(tmp_path):
    command = ["awk", 'BEGIN { print "time (d),near\\n0,0\\n8," 8 * {{k:.1f}} }']
    oracle = CommandOracle(command, outputs={"near": {"column": 2, "x": 1}}, folder=tmp_path)
    in_days = MEASURED[["near"]].rename_axis("time [d]")
    assert_allclose(run(oracle, in_days), np.outer(POINTS.k, TIMES))
    in_hours = oracle_for_goal(oracle, Calibration(in_days.rename_axis("time [h]")))
    with pytest.raises(ValueError, match="is in 'd', and the measurements are in 'h'"):
        in_hours.readers["near"].read("time (d),near\n0,0\n8,8")


def test_a_column_gives_the_noise_unless_it_is_an_output():
    observed = MEASURED.assign(near_std=[0.1, 0.2, np.nan])
    assert_array_equal(ObservedData(observed, 0.5, CURVES).stds, [0.1, 0.2, 0.5, 0.5, 0.5])
    with pytest.raises(ValueError, match="noise must be one number"):
        ObservedData(observed, np.eye(6), CURVES)
    outputs = Outputs((2,), ["size", "size_std"])
    assert_array_equal(ObservedData({"size": 3, "size_std": 1}, 0.5, outputs).values, [3, 1])


def test_values_without_positions_are_counted():
    assert_array_equal(positions_along(MEASURED[["far"]], CURVES), [0, 1, 2, *TIMES])
    assert abscissae(MEASURED.reset_index(drop=True), CURVES) == {}


@pytest.mark.filterwarnings("ignore::UserWarning")  # four runs are few
def test_a_study_keeps_its_positions_and_refuses_runs_read_at_others(tmp_path):
    model = CAS4DLRegressor(
        oracle=PointwiseOracle(solve),
        goal=Calibration(MEASURED, 0.05, inputs=INPUTS),
        n_samples=4,
        journal=tmp_path / "runs.sqlite",
        random_state=0,
    )
    assert model.fit(POOL).answer_.mean["k"] == pytest.approx(2, abs=0.02)
    save(model, tmp_path / "model.cas4dl")
    goal = load(tmp_path / "model.cas4dl").goal
    assert goal.signature() == model.goal.signature()
    assert abscissae(goal.observed, CURVES)["far"].name == "time"
    assert_array_equal(positions_along(goal.observed, CURVES), [*TIMES, *TIMES])

    model.set_params(goal__observed=MEASURED.set_axis(TIMES / 2))
    with pytest.raises(JournalError, match="other positions"):
        model.fit(POOL)


# Row numbers


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([0, 2, 5]),
        pd.Index([2, 0, 1]),
        pd.Index([0, 1, 0]),
        pd.Index([0, 2, 5], dtype=object),
        pd.Index([0, 2, 5], dtype="Int64"),
        pd.Index([0, 2, 5], name="index"),
    ],
    ids=["filtered", "sorted", "joined", "objects", "nullable", "named by pandas"],
)
def test_row_numbers_are_no_positions_on_either_side(labels):
    def at_the_times(point):
        return pd.Series(point["k"] * TIMES, TIMES)

    def with_row_numbers(point):
        return at_the_times(point).set_axis(labels)

    expected = np.outer(POINTS.k, TIMES)
    assert_allclose(run(PointwiseOracle(at_the_times), MEASURED.near.set_axis(labels)), expected)
    assert_allclose(run(PointwiseOracle(with_row_numbers), MEASURED.near), expected)


def test_whole_numbers_are_positions_if_they_are_named_or_floats():
    for index in pd.Index([1, 2, 5], name="day"), pd.Index([1.0, 2.0, 5.0]):
        results = run(PointwiseOracle(solve), MEASURED.set_axis(index))
        assert_allclose(results[:, :3], np.outer(POINTS.k, index))


def study(oracle, observed, **settings):
    """A linear learner and a posterior of pool rows are quick."""
    goal = Calibration(observed, 0.5)
    return CAS4DLRegressor(
        LinearRegression(), oracle=oracle, goal=goal, n_samples=4, random_state=0, **settings
    )


@pytest.mark.parametrize("part", ["near", ["near", "far"]])
def test_steps_that_row_numbers_cannot_meet_are_refused_at_the_first_run(part):
    calls = []

    def simulate(point):
        calls.append(point)
        return solve(point)[part]

    with pytest.raises(ValueError, match="rename_axis"):
        study(PointwiseOracle(simulate), MEASURED[part].set_axis([1, 2, 5])).fit(POOL)
    assert len(calls) == 1


# Runs that were read elsewhere


def three_steps(point):
    """As many steps as there are measurements, so only their meaning tells them apart."""
    steps = np.array([0.0, 4.0, 8.0])
    return pd.Series(point["k"] * steps, steps)


def three_steps_each(X):
    return [three_steps(point) for _, point in X.iterrows()]


def at_the_rows(X):
    return np.outer(X.k, TIMES)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("oracle", [PointwiseOracle(three_steps), three_steps_each])
@pytest.mark.parametrize("order", [1, -1], ids=["raw first", "interpolated first"])
def test_raw_and_interpolated_curves_are_never_mixed(tmp_path, oracle, order):
    first, second = [MEASURED.near.to_numpy(), MEASURED.near][::order]
    journal = tmp_path / "runs.sqlite"
    study(oracle, first, journal=journal).fit(POOL)
    with pytest.raises(JournalError, match="other positions"):
        study(oracle, second, journal=journal, retry_failed=True).fit(POOL)

    # This model has all its runs from the journal, and still knows where they were read.
    save(study(oracle, first, journal=journal).fit(POOL), tmp_path / "model.cas4dl")
    model = load(tmp_path / "model.cas4dl")
    model.set_params(oracle=oracle, journal=None, warm_start=True, goal__observed=second)
    with pytest.raises(ValueError, match="other positions"):
        model.fit(POOL)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sensors_that_swap_their_positions_are_refused(tmp_path):
    observed = {"near": MEASURED.near, "far": MEASURED.far.set_axis(TIMES / 2)}
    swapped = {"near": observed["far"], "far": observed["near"]}
    study(PointwiseOracle(solve), observed, journal=tmp_path / "runs.sqlite").fit(POOL)
    with pytest.raises(JournalError, match="other positions"):
        study(PointwiseOracle(solve), swapped, journal=tmp_path / "runs.sqlite").fit(POOL)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arrays_hold_whatever_the_index(tmp_path):
    for observed in MEASURED.near.to_numpy(), MEASURED.near, MEASURED.near.to_numpy():
        study(at_the_rows, observed, journal=tmp_path / "runs.sqlite").fit(POOL)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_journal_that_does_not_say_how_it_was_read_asks_once(tmp_path):
    path = tmp_path / "runs.sqlite"
    study(at_the_rows, MEASURED.near, journal=path).fit(POOL)
    with closing(Journal(path)) as journal:
        journal.execute("DELETE FROM meta WHERE key = 'function'")
    with pytest.raises(JournalError, match="keep_runs=True"):
        study(at_the_rows, MEASURED.near, journal=path).fit(POOL)
    study(at_the_rows, MEASURED.near, journal=path, keep_runs=True).fit(POOL)
    study(at_the_rows, MEASURED.near, journal=path).fit(POOL)
    with closing(Journal(path)) as journal:
        assert len(journal.states()) == 4
