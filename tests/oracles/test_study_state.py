"""Workers give what a serial run would: fresh random draws, and the script's constants."""

import importlib
import pickle
import random
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import cloudpickle
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from sklearn_cas4dl import OracleError, PointwiseOracle
from tests.helpers import cheap_study

SAME_POINT = np.ones((4, 1))

NOISE = """
import random
import numpy as np
from numpy.random import normal

np.random.seed(0)
random.seed(0)
rng, legacy, plain = np.random.default_rng(0), np.random.RandomState(6), random.Random(7)
seeds = np.random.SeedSequence(9)
legacy.normal()  # leaves a second draw in store

def with_default(rng=np.random.default_rng(1)):
    return rng.normal()

def everything(x):
    spawned = [rng.spawn(1)[0], np.random.default_rng(seeds.spawn(1)[0])]
    own = [each.normal() for each in (rng, legacy, *spawned)]
    return [*own, plain.random(), with_default(), normal(), np.random.rand(), random.random()]

class Model:
    shared = np.random.default_rng(2)

    def __init__(self):
        self.parts = {"noise": [np.random.default_rng(3)]}

    def __call__(self, x):
        return [self.shared.normal(), self.parts["noise"][0].normal()]

def given(x, rng):
    return rng.normal()

late = None

def start_worker():
    global late
    late = np.random.default_rng(8)

def from_initializer(x):
    return late.normal()
"""

MATERIAL = "DENSITY = 1.0\nTABLE = {'k': 1.0}\n"

BEAM = """
import os, threading
import numpy as np
import state_material
from state_material import TABLE

E = 1.0
LOADS = np.ones(3)
UNSET = object()
SCRATCH = f"scratch-{os.getpid()}"
CACHE = {}
speed = 0.0
drag = lambda: LOADS[1] * speed
solver = None

class Section:
    width = 1.0

    def __init__(self):
        self.lock, self.depth = threading.Lock(), 1.0

SECTION = Section()

def law():
    return 1.0

def sag(x, table=TABLE, flag=UNSET):
    from state_material import DENSITY
    assert flag is UNSET and table is TABLE is state_material.TABLE
    return [E, LOADS[0], DENSITY, table["k"], Section.width, SECTION.depth, law()]

def solve(x):
    return 0.0 if solver is None else len(CACHE)

def keeps_state(x):
    global speed
    speed = x[0]
    return [drag(), SCRATCH == f"scratch-{os.getpid()}"]

def start_solver():
    global solver
    solver = CACHE["solver"] = threading.Lock()
"""


@pytest.fixture
def modules(tmp_path, monkeypatch):
    sources = {"state_noise": NOISE, "state_material": MATERIAL, "state_beam": BEAM}
    for name, source in sources.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    states = np.random.get_state(), random.getstate()
    yield [importlib.import_module(name) for name in sources]
    np.random.set_state(states[0])
    random.setstate(states[1])
    for name in sources:
        del sys.modules[name]


@pytest.fixture
def forks(modules):
    """Two workers that hold the modules as they were imported."""
    with ProcessPoolExecutor(2, get_context("fork")) as executor:
        executor.submit(int).result()
        yield executor


class Copying(Executor):
    """Runs a copy of each task in this process, as Dask's threads do."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(cloudpickle.loads(cloudpickle.dumps(function))(*arguments))
        return future


def assert_all_differ(oracle):
    draws = np.array([oracle(SAME_POINT), oracle(SAME_POINT)])
    assert np.isfinite(draws).all()
    assert len(np.unique(draws)) == draws.size


@pytest.mark.parametrize("settings", [{"timeout": 60}, {"n_jobs": 2}])
def test_each_run_has_its_own_draws(modules, settings):
    noise = modules[0]
    model, rng = noise.Model(), np.random.default_rng(4)
    oracle = PointwiseOracle(lambda x: [*noise.everything(x), *model(x), rng.normal()], **settings)
    assert_all_differ(oracle)


def test_a_generator_is_found_wherever_the_simulator_holds_it(modules, forks):
    noise = modules[0]
    given = partial(noise.given, rng=np.random.default_rng(5))
    for simulate in noise.everything, noise.Model(), noise.Model().__call__, given:
        assert_all_differ(PointwiseOracle(simulate, executor=forks))
        assert_all_differ(PointwiseOracle(simulate, executor=Copying()))


def test_a_generator_that_only_the_workers_have_is_seeded_too(modules):
    noise = modules[0]
    with ProcessPoolExecutor(2, get_context("fork"), noise.start_worker) as executor:
        draws = PointwiseOracle(noise.from_initializer, executor=executor)(SAME_POINT)
    repeated_in_each_worker = np.random.default_rng(8).normal(size=len(SAME_POINT))
    assert len(set(draws.ravel()) - set(repeated_in_each_worker)) == len(SAME_POINT)


def torch_noise(x, generator):
    return [torch.rand((), dtype=torch.float64, generator=each) for each in (generator, None)]


def test_torch_draws_differ_too(forks):
    simulate = partial(torch_noise, generator=torch.Generator().manual_seed(0))
    assert_all_differ(PointwiseOracle(simulate, executor=forks))


def test_each_run_beside_the_training_has_its_own_draws(modules, forks, pool):
    oracle = PointwiseOracle(modules[0].everything, executor=forks)
    model = cheap_study(oracle=oracle, n_samples=12, n_parallel=2).fit(pool)
    assert len(np.unique(model.y_)) == 12 * 9


def test_a_retry_draws_anew():
    rng = np.random.default_rng(0)
    oracle = PointwiseOracle(lambda x: rng.choice([np.nan, 1.0]), timeout=60, retries=40)
    assert_array_equal(oracle(np.ones((12, 1))), np.ones(12))


def test_a_seeded_generator_repeats_its_runs_and_no_global_one_moves(modules, forks):
    def draws(seed, executor):
        simulate = partial(modules[0].given, rng=np.random.default_rng(seed))
        return PointwiseOracle(simulate, executor=executor)(SAME_POINT)

    def global_states():
        return pickle.dumps([np.random.get_state(), random.getstate()]), torch.get_rng_state()

    before = global_states()
    assert_array_equal(draws(0, forks), draws(0, forks))
    assert not np.isin(draws(0, forks), draws(1, forks)).any()
    assert before[0] == global_states()[0]
    assert torch.equal(before[1], global_states()[1])
    with ThreadPoolExecutor(1) as thread:
        for executor in None, thread:
            assert_array_equal(draws(0, executor), np.random.default_rng(0).normal(size=4))


def test_a_seed_that_the_simulator_sets_holds(forks):
    normal = np.random.normal

    def simulate(x):
        np.random.seed(7)
        return [normal(), np.random.default_rng(8).normal()]

    expected = [np.random.RandomState(7).normal(), np.random.default_rng(8).normal()]
    assert_array_equal(PointwiseOracle(simulate, executor=forks)(SAME_POINT), [expected] * 4)


@pytest.mark.filterwarnings("error::sklearn_cas4dl.OracleWarning")
@pytest.mark.parametrize("workers", ["timeout", "executor"])
def test_workers_see_constants_as_the_script_set_them(modules, forks, workers):
    _, material, beam = modules
    settings = {"timeout": 60} if workers == "timeout" else {"executor": forks}
    oracle = PointwiseOracle(beam.sag, **settings)
    beam.E = 2.0
    beam.LOADS[0] = 3.0
    material.DENSITY = 4.0
    material.TABLE["k"] = 5.0
    beam.Section.width = 6.0
    beam.SECTION.depth = 7.0
    beam.law = lambda: 8.0
    assert_array_equal(oracle(SAME_POINT), [[2, 3, 4, 5, 6, 7, 8]] * 4)
    beam.E = 1.0
    assert_array_equal(oracle(SAME_POINT)[:, 0], np.ones(4))


def test_a_worker_keeps_its_scratch_folder_and_the_globals_that_a_run_sets(modules):
    beam = modules[2]
    beam.keeps_state([9.0])
    beam.LOADS[1] = 2.0
    assert_array_equal(PointwiseOracle(beam.keeps_state, timeout=60)([[3.0]]), [[6, 1]])


def test_what_a_pools_initializer_sets_up_stays(modules):
    beam = modules[2]
    with ProcessPoolExecutor(1, get_context("fork"), beam.start_solver) as executor:
        assert_array_equal(PointwiseOracle(beam.solve, executor=executor)(SAME_POINT), np.ones(4))


def test_a_value_that_cannot_be_sent_is_refused_by_name(modules, forks, monkeypatch):
    beam = modules[2]
    beam.solver = threading.Lock()
    with pytest.raises(OracleError, match=r"state_beam\.solver.*cannot be pickled"):
        PointwiseOracle(beam.solve, executor=forks)(SAME_POINT)
    monkeypatch.setattr("sklearn_cas4dl.oracles._constants.LARGEST_ARRAY", 8)
    oracle = PointwiseOracle(beam.sag, executor=forks)
    assert_array_equal(oracle(SAME_POINT), np.ones((4, 7)))
    beam.LOADS[0] = 3.0
    with pytest.raises(OracleError, match=r"state_beam\.LOADS.*functools\.partial"):
        oracle(SAME_POINT)


SCRIPT = """
import enum
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
import numpy as np
from sklearn_cas4dl import PointwiseOracle

Mode = enum.Enum("Mode", "FAST EXACT")
MODE, E, rng = Mode.FAST, 1.0, np.random.default_rng(0)

def simulate(x):
    return [E, MODE is Mode.EXACT, rng.normal()]

if __name__ == "__main__":
    MODE, E = Mode.EXACT, 2.0
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        y = PointwiseOracle(simulate, executor=executor)(np.ones((6, 1)))
    print(*y[:, :2].mean(0), len(set(y[:, 2])))
"""


def test_a_spawned_worker_sees_what_the_script_set_under_its_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], text=True)
    assert printed.split() == ["2.0", "1.0", "6"]
