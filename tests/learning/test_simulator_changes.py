"""A journal knows its simulator."""

import importlib
import platform
import sys
from contextlib import closing
from functools import lru_cache, partial

import numpy as np
import pytest

from sklearn_cas4dl import JournalError, PointwiseOracle
from sklearn_cas4dl.journal import Journal
from sklearn_cas4dl.oracles._fingerprint import Fingerprint
from sklearn_cas4dl.problems import ParametricDiffusion
from tests.helpers import Counting, cheap_study, smooth

SOURCE = """
import os
import numpy as np
import materials

E = 200.0
LOADS = {"wind": 1.5, "snow": [1, 2]}
MESH = np.linspace(0, 1, 5)
DECK = os.path.join(os.path.dirname(__file__), "fine.inp")
UNUSED = 1
calls = 0
log = []


class Section:
    depth = 0.3

    def __init__(self, width):
        self.width = width

    @property
    def inertia(self):
        return self.width * self.depth**3 / 12


SECTION = Section(0.1)


def stiffness(power=3):
    return E * SECTION.inertia * materials.FACTOR * 2**power


def sag(X):
    global calls
    calls += 1
    log.append(DECK)
    load = LOADS["wind"] + sum(LOADS["snow"]) + MESH.sum(axis=0)
    return load * X[:, 0] / stiffness() if len(X) in {0, 10, 20} else X[:, 0]
"""
CHANGES = {
    "code": ("load * X", "load + X"),
    "a keyword": ("sum(axis=0)", "sum(keepdims=0)"),
    "a constant": ("E = 200.0", "E = 70.0"),
    "a dict": ('"wind": 1.5', '"wind": 2.5'),
    "a list in it": ("[1, 2]", "[1, 3]"),
    "an array": ("0, 1, 5", "0, 2, 5"),
    "a file's name": ("fine.inp", "coarse.inp"),
    "a helper": ("2**power", "3**power"),
    "a default": ("power=3", "power=4"),
    "an attribute": ("Section(0.1)", "Section(0.2)"),
    "a class's attribute": ("depth = 0.3", "depth = 0.4"),
    "a property": ("/ 12", "/ 6"),
    "another module": ("import materials", "import materials\nmaterials.FACTOR = 2"),
}
NO_CHANGES = {
    "a moved folder": ("", ""),
    "comments": ("def sag(X):", '# The tip.\n\n\ndef sag(X: np.ndarray):\n    """In mm."""'),
    "layout": ("load * X[:, 0] / stiffness() if", "(\n load * X[:,0]\n / stiffness()) if"),
    "an unused constant": ("UNUSED = 1", "UNUSED = 2"),
    "an integer for a float": ("E = 200.0", "E = 200"),
    "an array's last bits": ("0, 1, 5)", "0, 1, 5) * (1 + 1e-15)"),
}


@pytest.fixture
def script(tmp_path_factory, monkeypatch):
    """Import the simulator anew from a folder of its own, as a restarted script would."""

    def load(old="", new=""):
        assert old in SOURCE
        folder = tmp_path_factory.mktemp("script")
        (folder / "beam.py").write_text(SOURCE.replace(old, new) if old else SOURCE)
        (folder / "materials.py").write_text("FACTOR = 1")
        monkeypatch.syspath_prepend(folder)
        for name in "beam", "materials":
            sys.modules.pop(name, None)
        return importlib.import_module("beam")

    yield load
    for name in "beam", "materials":
        sys.modules.pop(name, None)


@pytest.mark.parametrize("version", [None, "3.99.0"], ids=["same Python", "new Python"])
@pytest.mark.parametrize("name", [*CHANGES, *NO_CHANGES])
def test_what_counts_as_a_change(script, name, version):
    before = Fingerprint.of(script().sag)
    after = Fingerprint.of(script(*(CHANGES | NO_CHANGES)[name]).sag)
    if version:
        after.python = version
        after.code = {key: ["other bytecode", source] for key, (_, source) in after.code.items()}
    assert bool(after.differences(before)) == (name in CHANGES)


def scaled(X, factor):
    return factor * X[:, 0]


class Beam:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, X):
        return self.factor * X[:, 0]

    def run(self, X):
        return self(X)


@pytest.mark.parametrize(
    "make",
    [
        lambda factor: lambda X: factor * X[:, 0],
        lambda factor: partial(scaled, factor=factor),
        lambda factor: lru_cache(partial(scaled, factor=factor)),
        lambda factor: np.errstate(all="ignore")(lambda X: factor * X[:, 0]),
        lambda factor: Beam(factor).run,
        lambda factor: eval(f"lambda X: {factor} * X[:, 0]"),
        lambda factor: [np.sin, np.cos][factor - 2],
        lambda factor: ParametricDiffusion(factor, n_cells=2),
        Beam,
    ],
)
def test_each_kind_of_callable(make):
    assert not Fingerprint.of(make(2)).differences(Fingerprint.of(make(2)))
    assert Fingerprint.of(make(2)).differences(Fingerprint.of(make(3)))


def test_a_file_edited_after_its_import_is_not_taken_for_what_ran(script):
    beam = script()
    with open(beam.__file__, "w") as file:
        file.write(SOURCE.replace(*CHANGES["code"]))
    assert Fingerprint.of(script(*CHANGES["code"]).sag).differences(Fingerprint.of(beam.sag))


@pytest.mark.parametrize("permission", ["keep_runs", "retry_failed"])
def test_a_change_is_refused_until_the_runs_are_kept(script, pool, tmp_path, permission):
    study = partial(cheap_study, journal=tmp_path / "runs.db")
    first = study(oracle=script().sag).fit(pool)
    edited = script(*CHANGES["a constant"])
    with pytest.raises(JournalError, match=r"look at stiffness: E\..*keep_runs=True"):
        study(oracle=edited.sag).fit(pool)
    study(oracle=edited.sag, **{permission: True}).fit(pool)
    assert np.array_equal(study(oracle=edited.sag).fit(pool).y_, first.y_)
    assert edited.calls == 0


def test_counters_and_logs_are_no_change(script, pool, tmp_path):
    study = cheap_study(oracle=script().sag, journal=tmp_path / "runs.db")
    for totals in [10], [10, 20], [10, 20, 30]:
        study.set_params(n_samples=totals).fit(pool)
    study.set_params(oracle=script().sag).fit(pool)
    assert study.n_oracle_calls_ == 30


def test_nor_is_the_way_of_running(pool, tmp_path):
    def point(x):
        return x[0]

    for oracle in PointwiseOracle(point), PointwiseOracle(point, retries=2):
        assert len(cheap_study(oracle=oracle, journal=tmp_path / "runs.db").fit(pool).y_) == 30


def test_a_journal_that_does_not_know_its_simulator_adopts_the_first(pool, tmp_path):
    study = partial(cheap_study, journal=tmp_path / "runs.db")
    study(oracle=smooth).fit(pool)
    with closing(Journal(tmp_path / "runs.db")) as journal:
        assert journal.setting("function")["python"] == platform.python_version()
        journal.execute("DELETE FROM meta WHERE key = 'function'")
    study(oracle=(oracle := Counting())).fit(pool)
    assert not oracle.batches
    with pytest.raises(JournalError, match="has changed"):
        study(oracle=Beam(2)).fit(pool)
