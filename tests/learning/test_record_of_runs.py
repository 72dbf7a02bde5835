"""The estimator, the journal and a plain list agree, whatever is done in whatever order."""

import tempfile
import warnings
from collections import Counter
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from sklearn_cas4dl import (
    CAS4DLRegressor,
    OracleError,
    OracleWarning,
    PointwiseOracle,
    load,
    make_pool,
    read_journal,
    save,
)

POOL = make_pool([(290, 310), (0, 1)], 64, random_state=0)
RESULTS = st.lists(st.sampled_from([1.0, 2.0, 3.0, None]), min_size=1, max_size=3)
PICK = st.integers(0, 63)


class Laboratory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "runs.db")
        self.model, self.colleague = self.new_model(), self.new_model()
        self.pending, self.told_as = [], {}
        self.results, self.superseded = [], []  # pairs of a pool row and a result; None failed
        self.budget, self.cut_off = 0, set()  # of the parallel study, and the rows it had under way
        self.ask(1)

    def teardown(self):
        self.folder.cleanup()

    def new_model(self):
        return CAS4DLRegressor(Ridge(), journal=self.path, random_state=0)

    def send(self, row, values, replace=False):
        X = np.tile(self.told_as.setdefault(row, POOL[row]), (len(values), 1))
        with warnings.catch_warnings(action="ignore", category=OracleWarning):
            self.model.tell(X, values, replace=replace)
        self.pending = [other for other in self.pending if other != row]

    def withdraw(self, pairs, why):
        for pair in pairs:
            self.results.remove(pair)
            self.superseded.append((*pair, why))

    def at(self, row):
        return Counter(pair for pair in self.results if pair[0] == row)

    @rule(n=st.integers(1, 3))
    def ask(self, n):
        asked = self.model.ask(POOL, n).tolist()
        assert len(set(asked) - set(self.pending) - set(dict(self.results))) == n
        self.pending += asked

    @precondition(lambda self: self.pending)
    @rule(pick=PICK, values=RESULTS, digits=st.sampled_from([4, 7, 17]))
    def answer(self, pick, values, digits):
        row = self.pending[pick % len(self.pending)]
        self.told_as[row] = np.char.mod(f"%.{digits}g", POOL[row]).astype(float)
        self.tell(row, values)

    def tell(self, row, values):
        told, held = Counter((row, value) for value in values), self.at(row)
        retried = Counter((r, y) for r, y, why in self.superseded if why == "retried")
        news = list((told - held - retried).elements())
        n_successes = sum(value is not None for _, value in news)
        self.withdraw([(row, None)] * min(n_successes, (held - told)[row, None]), "retried")
        self.results += news
        for _ in range(2):
            self.send(row, values)

    @precondition(lambda self: self.results)
    @rule(pick=PICK, values=RESULTS)
    def replicate(self, pick, values):
        self.tell(self.results[pick % len(self.results)][0], values)

    @precondition(lambda self: self.results)
    @rule(pick=PICK, values=RESULTS)
    def replace(self, pick, values):
        row = self.results[pick % len(self.results)][0]
        told, held = Counter((row, value) for value in values), self.at(row)
        self.withdraw((held - told).elements(), "replaced")
        self.results += (told - held).elements()
        self.send(row, values, replace=True)

    @precondition(lambda self: self.results or self.pending)
    @rule(pick=PICK)
    def forget(self, pick):
        rows = self.pending + [row for row, _ in self.results]
        row = rows[pick % len(rows)]
        self.withdraw(self.at(row).elements(), "forgotten")
        self.pending = [other for other in self.pending if other != row]
        self.told_as.pop(row, None)
        self.cut_off.discard(row)
        self.model.forget(POOL[[row]])

    @rule(n=st.integers(1, 2), value=st.sampled_from([1.0, 2.0, None, "cut off"]))
    def fit_in_parallel(self, n, value):
        """A study on the same journal, which may meet the laboratory's points."""
        called = []

        def simulate(x):
            called.append(int((x == POOL).all(1).argmax()))
            if value == "cut off":
                raise CancelledError
            return value

        self.budget += n
        with (
            ThreadPoolExecutor(4) as executor,
            warnings.catch_warnings(action="ignore", category=OracleWarning),
            suppress(OracleError),
        ):
            oracle = PointwiseOracle(simulate, executor=executor)
            study = self.new_model().set_params(oracle=oracle, n_samples=self.budget, n_parallel=40)
            assert study.set_params(keep_runs=True).fit(POOL).n_oracle_calls_ == self.budget
        has_worked = any(pair[1] is not None for pair in self.results + self.superseded)
        assert len(called) == len(set(called))
        assert not (has_worked and set(called) & set(dict(self.results)))
        if value == "cut off":
            self.cut_off.update(called)
        else:
            for row in called:
                self.withdraw(self.at(row).elements(), "retried")
                self.results.append((row, value))
                self.told_as.setdefault(row, POOL[row])
            self.pending = [row for row in self.pending if row not in called]
            assert self.cut_off <= set(dict(self.results))
        self.ask(1)

    @rule()
    def reopen(self):
        self.model = self.new_model()
        self.ask(1)

    @rule()
    def change_places_with_a_colleague(self):
        self.model, self.colleague = self.colleague, self.model
        self.ask(1)

    @rule(for_colleague=st.booleans())
    def save_and_load(self, for_colleague):
        save(self.model, path := Path(self.folder.name, "model"))
        setattr(self, "colleague" if for_colleague else "model", load(path))

    @invariant()
    def the_estimator_agrees(self):
        model = self.model
        pairs = [*zip(model.sample_indices_, model.y_, strict=True)]
        pairs += [(failure["position"], None) for failure in model.failures_]
        assert Counter(pairs) == Counter(self.results)
        assert model.n_oracle_calls_ == len(self.results)
        assert_array_equal(model.pending_, POOL[self.pending])
        assert_allclose(model.X_, POOL[model.sample_indices_], rtol=5e-4)
        if len(model.y_):
            assert_allclose(model.predict(POOL), Ridge().fit(model.X_, model.y_).predict(POOL))

    @invariant()
    def the_journal_agrees(self):
        table = read_journal(self.path, superseded=True)
        X = np.column_stack([table["x0"], table["x1"]])
        rows = np.abs((X[:, None] - POOL) / [20, 1]).sum(2).argmin(1)
        values = [None if np.isnan(y) else y for y in table["y"]]
        expected = [(*pair, None) for pair in self.results] + self.superseded
        assert Counter(zip(rows, values, table["superseded"], strict=True)) == Counter(expected)
        assert len(read_journal(self.path)["y"]) == len(self.results)


TestLaboratory = Laboratory.TestCase
TestLaboratory.settings = settings(
    max_examples=20,
    stateful_step_count=20,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes many minutes
    suppress_health_check=list(HealthCheck),
)
