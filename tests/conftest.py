import signal
import uuid

import matplotlib
import numpy as np
import pytest

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, make_pool, problems

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A shell's background job ignores it, and importing dask-jobqueue takes it over."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def state_folder(tmp_path_factory, monkeypatch):
    """Keep recovery journals out of the user's own state folder, and apart from other tests'."""
    folder = tmp_path_factory.getbasetemp() / "state" / uuid.uuid4().hex
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


@pytest.fixture(autouse=True)
def brief_training(request, monkeypatch):
    """Train every member for fewer steps, unless a test is about how well the defaults learn."""
    if request.node.get_closest_marker("full_training"):
        return
    members = "sklearn_cas4dl.committee.members"
    monkeypatch.setattr(f"{members}._sampled_kernel.N_STEPS", 40)
    for steps in "FRESH_STEPS", "WARM_STEPS":
        monkeypatch.setattr(f"{members}._network.{steps}", 9)
        monkeypatch.setattr(f"{members}._gradient_kernel.{steps}", 10)


@pytest.fixture
def least_training(monkeypatch):
    """Cut every search short, in tests of interfaces. Further steps take the same paths."""
    network = "sklearn_cas4dl.network"
    monkeypatch.setattr(f"{network}._contest.FRESH_STARTS", (("tanh", 3e-4),))
    monkeypatch.setattr(f"{network}._contest.REPEATS_OF_WINNER", 0)
    monkeypatch.setattr(f"{network}._contest.STEPS_RANGE", (12, 12))
    monkeypatch.setattr(f"{network}._held_out.FEWEST_TESTS", 5)
    members = "sklearn_cas4dl.committee.members"
    monkeypatch.setattr(f"{members}._sampled_kernel.N_STEPS", 8)
    monkeypatch.setattr(f"{members}._trend_kernel.N_EVALUATIONS", 5)
    for steps in "FRESH_STEPS", "WARM_STEPS":
        monkeypatch.setattr(f"{members}._network.{steps}", 3)
        monkeypatch.setattr(f"sklearn_cas4dl.gp._standard.{steps}", 3)


@pytest.fixture
def pool():
    return make_pool([(-1, 1)] * 2, 256, random_state=0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def ishigami_study():
    pool = make_pool(problems.ISHIGAMI_BOUNDS, random_state=0)
    return CAS4DLRegressor(oracle=problems.ishigami, n_samples=300, random_state=0).fit(pool), pool


@pytest.fixture(scope="session")
def field_study():
    pde = problems.ParametricDiffusion(2, n_cells=12)
    learner = CommitteeRegressor(inner_product=pde.mass)
    pool = make_pool([(-1, 1)] * 2, 2048, random_state=0)
    return CAS4DLRegressor(learner, oracle=pde, n_samples=40, random_state=0).fit(pool), pde
