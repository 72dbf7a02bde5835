"""Time and peak memory of whole studies, each in a new process: python -m benchmarks.cost"""

import resource
import time
from multiprocessing import TimeoutError, get_context

import numpy as np

from .store import run_missing

LIMIT = 240  # seconds for a peer


def prepare(method, runs):
    """Return the work to time. Imports are local, so that peers are not charged for torch."""
    from . import peers, suite

    if method in peers.PEERS:
        task = suite.PROBLEMS["f1-8"](0, None)
        return lambda: peers.PEERS[method](task, runs, 0)

    from sklearn_cas4dl import CAS4DLRegressor, make_pool, paper, problems

    model = CAS4DLRegressor(oracle=problems.f1, n_samples=runs, verbose=False, random_state=0)
    pool = make_pool([(-1, 1)] * 8, random_state=0)
    if method == "published-protocol":
        model, pool = (
            paper.published_protocol(problems.f1, random_state=0),
            paper.published_grid(8, 0),
        )
    elif method == "field":
        model.oracle = problems.ParametricDiffusion(8)
    elif method == "one-node":
        pde = problems.ParametricDiffusion(8)
        model.oracle = lambda X: pde(X)[:, 544]
    elif method.startswith("pool-"):
        pool = np.random.default_rng(0).uniform(-1, 1, (int(method[5:]), 16))
        return lambda: model.set_params(oracle=suite.weak_inputs).fit(pool).predict(pool)
    return lambda: model.fit(pool)


def timed(method, runs):
    work, start = prepare(method, runs), time.perf_counter()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"seconds": time.perf_counter() - start, "peak_gb": peak}


def measure(method, runs):
    from .peers import PEERS

    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(timed, (method, runs)).get(LIMIT if method in PEERS else None)
        except TimeoutError:
            return {"seconds": None, "peak_gb": None}


if __name__ == "__main__":
    methods = ("default", "gp", "gp-variance", "kriging", "chaos", "mlp")
    cases = [(method, runs) for runs in (100, 400) for method in methods]
    cases += [("field", 300), ("one-node", 300), ("pool-100000", 200), ("pool-1000000", 200)]
    cases += [("published-protocol", 5000), *((method, 4000) for method in methods)]
    run_missing("cost", [{"method": method, "runs": runs} for method, runs in cases], measure)
