"""Programs written against what each release exported from ``oracles``."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sklearn_cas4dl import JournalError, OracleShapeError, PointwiseOracle, oracles, read_journal
from sklearn_cas4dl.tables import Columns, Outputs

from .helpers import Counting

pytestmark = pytest.mark.filterwarnings("ignore:.* old programs:DeprecationWarning")
X = np.arange(8.0).reshape(4, 2)
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def journal(tmp_path):
    with closing(oracles.Journal(tmp_path / "runs.db")) as journal:
        journal.bind(n_inputs=2, columns=("a", "b"))
        yield journal


@pytest.mark.parametrize(
    "name", ["Choice", "Journal", "Outcome", "Plan", "Run", "Runner", "as_numbers", "split_answer"]
)
def test_each_name_warns_where_it_is_used(name):
    assert name in oracles.__all__
    with pytest.warns(DeprecationWarning, match=name) as caught:
        assert callable(getattr(oracles, name))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_success_is_final_and_a_failure_gives_way(journal):
    of_value = oracles.Outcome.of_value
    assert (journal.inputs, journal.output_shape) == ((2, ["a", "b"]), None)
    journal.record([(X[0], of_value(value=[1, 2], seconds=3.0)), (X[1], of_value(np.nan))])
    assert journal.lookup(X[1]).cause == "non-finite output (NaN)"
    journal.record([(X[0], of_value([8, 9])), (X[1], oracles.Outcome(np.array([3.0, 4.0])))])
    runs = [(x.tolist(), o.value.tolist(), o.seconds) for x, o in journal.runs()]
    assert runs == [([0, 1], [1, 2], 3), ([2, 3], [3, 4], 0)]
    assert (journal.lookup(X[2]), journal.output_shape) == (None, (2,))
    assert_array_equal(read_journal(journal.path)["y1"], [2, 4])
    with pytest.raises(JournalError, match="shape"):
        journal.record([(X[2], of_value(1.0))])
    with pytest.raises(JournalError, match="inputs"):
        journal.bind(3, None)


def test_batches_and_asked_points_are_remembered(journal):
    journal.note_batch("study", 4, np.array([7, 5]))
    journal.note_asked(X[:2], np.array([7, 5]))
    assert journal.batch("study", 4) is journal.lookup(X[0]) is None
    journal.record([(X[0], oracles.Outcome.of_value(1.0))])
    with closing(oracles.Journal(journal.path)) as again:
        assert again.batch("study", 4).tolist() == [7, 5]
        assert [(x.tolist(), row) for x, row in again.asked()] == [([0, 1], 7), ([2, 3], 5)]
        assert again.lookup(X[0]).value == 1


def test_a_journal_of_format_1_is_read_without_binding(tmp_path):
    with closing(oracles.Journal(shutil.copy(FIXTURES / "v1.journal", tmp_path))) as journal:
        values = [outcome.value for _, outcome in journal.runs()]
    assert_array_equal(values, read_journal(FIXTURES / "v1.journal")["y"])


def test_a_runner_pays_only_for_what_the_journal_lacks(journal):
    oracle, got = Counting(lambda X: (X.a + X.b).where(X.a != 2)), {}
    table = pd.DataFrame(X, columns=["a", "b"])
    oracles.Runner(oracle, journal, False, None, []).run(table[:2], got.__setitem__)
    runner = oracles.Runner(oracle, journal, retry_failed=False, output_shape=None, rejected=[])
    runner.run(table, got.__setitem__)
    assert [got[row].value for row in range(4)] == [1, None, 9, 13]
    assert (len(oracle.points), runner.output_shape) == (4, ())
    oracles.Runner(oracle, journal, True, None, []).run(table, got.__setitem__)
    assert oracle.points[4:] == [(2, 3)]


def test_a_runner_finishes_its_batch_before_it_raises():
    oracle, got, rejected = PointwiseOracle(lambda x: x if x[0] == 2 else x[0]), {}, []
    with pytest.raises(OracleShapeError):
        oracles.Runner(oracle, None, False, None, rejected).run(X, got.__setitem__)
    assert list(got) == [0, 2, 3]
    assert [(points.tolist(), answer.tolist()) for points, answer in rejected] == [
        ([[2, 3]], [2, 3])
    ]


@pytest.mark.parametrize("known", [{"shape": (2,)}, {"outputs": Outputs((2,))}])
def test_split_answer_takes_a_shape_or_outputs(known):
    outcomes = oracles.split_answer(X, 2 * X, seconds=8.0, **known)
    assert [(o.value.tolist(), o.seconds) for o in outcomes] == [(y, 2) for y in (2 * X).tolist()]
    with pytest.raises(OracleShapeError, match=r"\(4, 2\)"):
        oracles.split_answer(X, X[:, 0], *known.values(), 0.0)


def test_the_forms_that_came_with_format_2(tmp_path):
    (arrived,) = oracles.Runner(lambda X: X.sum(1), None).arrivals(X)
    run = oracles.Run(X[1])
    assert isinstance(arrived[1][1], oracles.Outcome)
    run.settle(oracles.Outcome.of_value(answer=arrived[1][1].value), Outputs(()))
    with closing(oracles.Journal(tmp_path / "runs.db")) as journal:
        journal.bind(columns=Columns.of(X), outputs=None)
        journal.write([run], Outputs(()))
        assert [run.y.tolist() for run in journal.all_runs()] == [[5]]
