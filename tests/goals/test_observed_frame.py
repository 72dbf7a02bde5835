"""A frame of observations that is indexed by position."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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
from sklearn_cas4dl.learning._positions import oracle_for_goal
from sklearn_cas4dl.tables import Outputs, read_outputs

TIMES = pd.Index([0.25, 2, 7.5], name="time")
MEASURED = pd.DataFrame({"near": [0.5, 4, 15], "far": [10.5, np.nan, 25]}, TIMES)
CURVES = Outputs((6,), [f"{name}[{k}]" for name in ("near", "far") for k in range(3)])
POINTS = pd.DataFrame({"k": [1.0, 3.0]})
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
    inputs = {"k": (1, 3)}
    pool = make_pool(inputs, 256, random_state=0)
    model = CAS4DLRegressor(
        oracle=PointwiseOracle(solve),
        goal=Calibration(MEASURED, 0.05, inputs=inputs),
        n_samples=4,
        journal=tmp_path / "runs.sqlite",
        random_state=0,
    )
    assert model.fit(pool).answer_.mean["k"] == pytest.approx(2, abs=0.02)
    save(model, tmp_path / "model.cas4dl")
    goal = load(tmp_path / "model.cas4dl").goal
    assert goal.signature() == model.goal.signature()
    assert abscissae(goal.observed, CURVES)["far"].name == "time"
    assert_array_equal(positions_along(goal.observed, CURVES), [*TIMES, *TIMES])

    model.set_params(goal__observed=MEASURED.set_axis(TIMES / 2))
    with pytest.raises(JournalError, match="look at the observations' index"):
        model.fit(pool)
