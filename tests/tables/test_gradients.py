"""Every form in which gradients may come gives the same array."""

import numpy as np
import pandas as pd
import pytest

from sklearn_cas4dl.tables import Columns, Outputs, read_gradient, read_gradients, snapshot

INPUTS, OUTPUTS = ["a", "b", "c"], ["lift", "drag"]
X = pd.DataFrame(np.arange(12.0).reshape(4, 3), columns=INPUTS, index=[7, 3, 9, 5])
COLUMNS, NAMED = Columns.of(X), Outputs((2,), OUTPUTS)
DY = np.random.default_rng(0).normal(size=(4, 2, 3))


def frame(values):
    return pd.DataFrame(values, X.index, INPUTS).iloc[::-1, ::-1]


def by_name(values, names=INPUTS):
    return dict(reversed(list(zip(names, values, strict=True))))


RUN_FORMS = {
    "array": lambda g: g,
    "lists": lambda g: g.tolist(),
    "by output": lambda g: by_name(g, OUTPUTS),
    "by input": lambda g: by_name(g.T),
    "nested": lambda g: by_name(map(by_name, g), OUTPUTS),
    "nested by input": lambda g: by_name(by_name(column, OUTPUTS) for column in g.T),
    "list of series": lambda g: [pd.Series(by_name(row)) for row in g],
    "frame": lambda g: pd.DataFrame(g, OUTPUTS, INPUTS).iloc[::-1, ::-1],
    "transposed frame": lambda g: pd.DataFrame(g, OUTPUTS, INPUTS).iloc[::-1, ::-1].T,
    "frame of outputs": lambda g: pd.DataFrame(g, OUTPUTS).iloc[::-1],
    "pairs": lambda g: {
        (of, by): np.array([[g[k, j]]])
        for k, of in enumerate(OUTPUTS)
        for j, by in enumerate(INPUTS)
    },
}


@pytest.mark.parametrize("form", RUN_FORMS.values(), ids=RUN_FORMS)
def test_a_run_in_any_form(form):
    assert np.array_equal(read_gradient(snapshot(form(DY[0])), COLUMNS, NAMED), DY[0])
    runs = [form(g) for g in DY]
    for dy in (runs, by_name(runs, X.index)):
        assert np.array_equal(read_gradients(dy, X, COLUMNS, NAMED), DY)


def test_a_batch_by_columns():
    frames = {"drag": frame(DY[:, 1]), "lift": frame(DY[:, 0])}
    for dy in (DY, frames, pd.concat(frames, axis=1), by_name(DY.transpose(2, 0, 1))):
        assert np.array_equal(read_gradients(dy, X, COLUMNS, NAMED), DY)
    polars = pytest.importorskip("polars").DataFrame(by_name(DY[:, 0].T))
    for dy in (DY[:, 0], DY[:, :1], frame(DY[:, 0]), frame(DY[:, 0]).T, polars):
        assert np.array_equal(read_gradients(dy, X, COLUMNS, Outputs(())), DY[:, :1])


def test_unlabelled_inputs_are_in_the_order_of_the_table():
    assert np.array_equal(read_gradients(DY[..., ::-1], X.iloc[:, ::-1], COLUMNS, NAMED), DY)


def test_what_is_left_out_is_unknown():
    expected = np.full_like(DY, np.nan)
    expected[[1, 3], 1, 2] = DY[[1, 3], 1, 2]
    dy = {"drag": frame(DY[:, 1]).loc[[5, 3], ["c"]], "lift": None}
    runs = [None, expected[1], np.full((2, 3), np.inf), np.ma.masked_invalid(expected[3])]
    for given in (dy, runs):
        assert np.array_equal(read_gradients(given, X, COLUMNS, NAMED), expected, equal_nan=True)


def test_a_category_has_none():
    table = X.assign(b=list("xyxy"))
    expected = DY * [1, np.nan, 1]
    for dy in (DY, DY[..., [0, 2]]):
        found = read_gradients(dy, table, Columns.of(table), NAMED)
        assert np.array_equal(found, expected, equal_nan=True)


def test_a_named_curve_beside_a_number():
    outputs = Outputs((3,), ["mass", "sag[0]", "sag[1]"])
    found = read_gradient({"sag": DY[0], "mass": DY[1, 0]}, COLUMNS, outputs)
    assert np.array_equal(found, np.vstack([DY[1, 0], DY[0]]))


@pytest.mark.parametrize(
    ("dy", "message"),
    [
        (DY.transpose(0, 2, 1), r"shape \(4, 3, 2\), and must have shape \(4, 2, 3\)"),
        (DY[:, 0], r"must have shape \(4, 2, 3\)"),
        (DY[:3], r"must have shape \(4, 2, 3\)"),
        ({"drag": DY[:, 0].T}, r"of 'drag' have shape \(3, 4\), and must have shape \(4, 3\)"),
        ({"thrust": DY[:, 0]}, r"\['thrust'\] are not among the inputs \['a', 'b', 'c'\]"),
        ([{"a": [1, 2]}], "1 rows for 4 points"),
        (DY * 1j, "complex"),
        ("none", "text"),
    ],
)
def test_a_wrong_form_is_named(dy, message):
    with pytest.raises(ValueError, match=f"Cannot use dy: .*{message}"):
        read_gradients(dy, X, COLUMNS, NAMED)


def test_an_order_that_cannot_be_known_is_refused():
    y = pd.Series(np.arange(4.0), X.index).sort_index()
    with pytest.raises(ValueError, match="same index"):
        read_gradients(DY[:, 0], X, COLUMNS, Outputs(()), y=y)
    with pytest.raises(ValueError, match="give X named columns"):
        read_gradients(frame(DY[:, 0]), X.to_numpy(), Columns.of_floats(3), Outputs(()))
