import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import sparse

from sklearn_cas4dl import make_pool
from sklearn_cas4dl.tables import (
    Columns,
    Encoded,
    Outputs,
    read_outputs,
    read_run,
    split_rows,
    take_rows,
)
from tests.helpers import quick_study, small_network, smooth

MIXED = {"t": [0.5, 1.5, 2.5], "n": [3, 1, 2], "on": [True, False, True], "gas": ["N2", "Ar", "N2"]}
ENCODED = [[0.5, 3, 1, 1], [1.5, 1, 0, 0], [2.5, 2, 1, 1]]
NAN = np.nan


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(MIXED),
        pd.DataFrame(MIXED).astype({"gas": "category"}),
        pl.DataFrame(MIXED),
        pl.DataFrame(MIXED).cast({"gas": pl.Enum(["Ar", "N2"])}),
    ],
)
def test_a_frame_comes_back_as_it_was(table):
    columns = Columns.of(table)
    assert columns.kinds == ["float", "integer", "boolean", "category"]
    assert_array_equal(columns.encode(table), ENCODED)
    assert_array_equal(columns.encode(table[["gas", "t", "on", "n"]]), ENCODED)
    assert columns.decode(np.array(ENCODED)).equals(table)
    point = pickle.loads(pickle.dumps(split_rows(take_rows(table, [1]))[0].copy()))
    assert [type(point[name]) for name in MIXED] == [float, int, bool, str]
    assert (point.gas, dict(point)["n"]) == ("Ar", 1)


def test_other_containers_encode_alike():
    columns, rows = Columns.of(pd.DataFrame(MIXED)), list(zip(*MIXED.values(), strict=True))
    nullable = pd.DataFrame(MIXED).convert_dtypes()
    categorical = pl.DataFrame(MIXED).cast({"gas": pl.Categorical})
    for table in (rows, np.array(rows, dtype=object), MIXED, nullable, categorical):
        assert_array_equal(columns.encode(table), ENCODED)
        assert Columns.of(table).kinds == columns.kinds
    assert_array_equal(columns.encode(Encoded(np.array(ENCODED), columns)), ENCODED)
    assert_array_equal(columns.one_hot(np.array(ENCODED))[:, 3:], [[0, 1], [1, 0], [0, 1]])


def test_numbers_as_levels_are_not_taken_for_positions():
    columns = Columns.of(pd.DataFrame({"grade": pd.Categorical([316, 304], [1, 316, 304])}))
    assert_array_equal(columns.encode(np.array([[304.0], [316.0]])), [[1], [0]])
    with pytest.raises(ValueError, match="unseen level 1"):
        columns.encode(np.array([[1.0]]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gas": ["N2", "He", "N2"]}, "'gas' of X has the unseen level 'He'"),
        ({"gas": ["N2", None, "N2"]}, "'gas' of X contains NaN .* row 1"),
        ({"n": pd.array([1, 2, None])}, "'n' of X contains NaN .* row 2"),
        ({"t": [1, np.inf, 2]}, "'t' of X contains infinity"),
        ({"t": ["1", "2,5", "3"]}, "'t' of X must hold numbers"),
        ({"id": [1, 2, 3]}, "has the columns"),
    ],
)
def test_bad_inputs_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        Columns.of(pd.DataFrame(MIXED)).encode(pd.DataFrame(MIXED | change))


def test_sparse_inputs_are_refused_even_where_they_are_dicts():
    with pytest.raises(TypeError, match="Sparse"):
        Columns.of(sparse.dok_array(np.eye(2)))


def test_a_masked_input_and_a_column_of_names_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        Columns.of_floats(1).encode(np.ma.masked_equal([[1.0], [-999.0]], -999))
    with pytest.raises(ValueError, match="300 levels"):
        Columns.of(pd.DataFrame({"id": [f"run{k}" for k in range(300)]}))


POINTS = pd.DataFrame({"a": [1.0, 2.0, 3.0], "k": [1, 0, 1]}, index=[2, 0, 1])


@pytest.mark.parametrize(
    "answer",
    [
        pd.concat([group.a for _, group in POINTS.groupby("k")]),
        POINTS.groupby("k").apply(lambda group: group.a),
        POINTS.a.sort_index(),
        pd.Series([1.0, 2.0, 3.0]),
        pd.Series([1.0, 2.0, 3.0], index=[7, 8, 9]),
        {0: 2.0, 1: 3.0, 2: 1.0},
        pl.Series([1, 2, 3]),
        torch.tensor([1.0, 2.0, 3.0], requires_grad=True, dtype=torch.bfloat16),
        [torch.tensor(1.0, requires_grad=True), np.float32(2), 3],
    ],
)
def test_each_result_lands_on_its_point(answer):
    values, outputs = read_outputs(answer, POINTS)
    assert_array_equal(values, [[1], [2], [3]])
    assert outputs == Outputs(())


def test_results_beside_their_inputs_are_matched_by_those():
    X = pl.DataFrame(MIXED)
    values, outputs = read_outputs(X.sort("n").with_columns(y=2 * pl.col("t")), X)
    assert_array_equal(values[:, outputs.names.index("y")], [1, 3, 5])
    switched = pl.DataFrame({"on": [False, True, True]})  # an output, though named as an input is
    assert_array_equal(read_outputs(switched, X)[0].ravel(), [0, 1, 1])


def test_labels_that_nearly_match_are_refused():
    X = POINTS.set_axis([5, 9, 7])
    with pytest.raises(ValueError, match=r"but not \[8\]"):
        read_outputs(pd.Series([1, 2, 3], index=[7, 5, 8]), X)


def test_a_shuffled_count_is_a_label_only_where_an_oracle_made_it():
    y, X = pd.Series([3.0, 1.0, 2.0], index=[2, 0, 1]), np.zeros((3, 1))
    assert_array_equal(read_outputs(y, X)[0].ravel(), [3, 1, 2])
    assert_array_equal(read_outputs(y, X, derived=True)[0].ravel(), [1, 2, 3])


@pytest.mark.parametrize(
    "answer",
    [
        {"u": [1, None, 5], "v": np.ma.masked_equal([2, -9, 6], -9)},
        [{"u": 1, "v": 2}, None, {"v": 6, "u": 5}],
        [pd.Series({"u": 1, "v": 2}), NAN, pd.Series({"v": 6, "u": 5})],
        pd.DataFrame({"u": [1, pd.NA, 5], "v": pd.array([2, None, 6])}),
        pd.DataFrame({"u": [5, 1], "v": [6, 2]}, index=[1, 2]),
        pd.DataFrame({1: {"u": 5, "v": 6}, 0: {"u": None, "v": None}, 2: {"u": 1, "v": 2}}),
        pl.DataFrame({"u": [1, None, 5], "v": [2, None, 6]}),
    ],
)
def test_named_and_missing_results(answer):
    values, outputs = read_outputs(answer, POINTS)
    assert_array_equal(values, [[1, 2], [NAN, NAN], [5, 6]])
    assert outputs == Outputs((2,), ["u", "v"])


def test_fields_and_curves():
    values, outputs = read_outputs([np.eye(2), None, np.ma.masked_equal(np.eye(2), 0)], POINTS)
    assert_array_equal(values, [[1, 0, 0, 1], [NAN] * 4, [1, NAN, NAN, 1]])
    assert outputs == Outputs((2, 2))
    values, outputs = read_run({"gain": 2, "curve": [3, 4]})
    assert outputs.groups() == {"gain": [0], "curve": [1, 2]}
    partial, found = read_run({"curve": None, "gain": 7})
    assert_array_equal(outputs.conform(partial[None], found), [[7, NAN, NAN]])
    with pytest.raises(ValueError, match="shape"):
        Outputs((2, 3)).conform(np.ones((1, 6)), Outputs((3, 2)))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ([1j, 2, 3], "complex"),
        ([[1, 2], [3], [4, 5]], "ragged"),
        (["1", "diverged", "3"], "text"),
        ([1, 2], "2 rows for 3 points"),
        (pd.Series([1.0, 2.0]), "2 rows for 3 points"),
        ([{"u": 1}, {"u": 1}, {"w": 1}], "'u', 'w'"),
        (np.empty((3, 0)), "empty"),
    ],
)
def test_an_unusable_answer_names_its_cause(answer, cause):
    with pytest.raises(ValueError, match=cause):
        read_outputs(answer, POINTS)


def test_a_label_for_two_points_is_refused():
    X = POINTS.set_axis([5, 5, 6])
    with pytest.raises(ValueError, match="unique index"):
        read_outputs(X.a[::-1], X)


def test_a_pool_takes_levels():
    inputs = {
        "t": [1, 2],
        "gas": ["N2", "Ar"],
        "n": range(2, 9, 2),
        "d": {0.5, 2},
        "on": {True, False},
    }
    pool = make_pool(inputs, 64, constraint=lambda X: X.gas != "He", random_state=0)
    assert Columns.of(pool).kinds == ["float", "category", "integer", "float", "boolean"]
    assert pool.t.nunique() == 64
    for name in list(inputs)[1:]:
        assert dict(pool[name].value_counts()) == dict.fromkeys(
            inputs[name], 64 / len(inputs[name])
        )
    assert make_pool(list(inputs.values()), 64, random_state=0).tolist() == pool.to_numpy().tolist()
    for bad in ([1, 2, 3], set(), range(0), "ab", {1, np.nan}):
        with pytest.raises(ValueError, match="levels"):
            make_pool([bad])


@pytest.mark.parametrize("dtype", [pl.Float16, pl.Float32])
def test_short_floats_are_widened_for_the_simulator(dtype):
    table = pl.DataFrame({"a": [0.5, 0.75], "n": [1, 2]}).cast({"a": dtype})
    rows = take_rows(table, [1])
    assert rows.dtypes == [pl.Float64, pl.Int64]
    assert_array_equal(1e40 * rows["a"], [0.75e40])


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_lazy_frame_is_computed_once_wherever_it_is_passed(pool):
    table = pl.DataFrame(pool, schema=["a", "b"])
    seeds = iter(range(1000))
    unordered = table.lazy().map_batches(
        lambda rows: rows.sample(fraction=1, shuffle=True, seed=next(seeds))
    )
    study = quick_study(oracle=smooth, n_samples=8).fit(unordered)
    assert_array_equal(study.y_, smooth(study.X_))
    network = small_network().fit(table.lazy(), pl.LazyFrame({"y": smooth(pool)}))
    assert list(network.feature_names_in_) == ["a", "b"]
    for model in study, network, study.freeze():
        assert_array_equal(model.predict(table.lazy()), model.predict(table))
    asked = study.propose(unordered, 2)
    assert len(study.tell(asked.lazy(), smooth(asked)).pending_) == 0
