"""Overheads, as ratios from one run on an idle machine."""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
from sklearn.linear_model import Ridge

from sklearn_cas4dl import (
    CAS4DLRegressor,
    ChristoffelSampler,
    DNNRegressor,
    PointwiseOracle,
    problems,
)


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def ratio(first, second, repeats=5):
    """Alternate the two, and compare their best times."""
    best = np.min([[seconds(first), seconds(second)] for _ in range(repeats)], axis=0)
    return best[0] / best[1]


def rows():
    X = np.random.default_rng(0).uniform(-1, 1, (1000, 8))
    return X, problems.f1(X)


def adam_epoch_over_bare_torch(epochs=1000):
    (X, y), nn = rows(), torch.nn
    inputs, targets = torch.tensor(X).float(), torch.tensor(y).float()[:, None]

    def bare():
        hidden = [m for n in (8, *[50] * 5) for m in (nn.Linear(n, 50), nn.Tanh())]
        module = nn.Sequential(*hidden, nn.Linear(50, 1))
        optimizer = torch.optim.Adam(module.parameters(), fused=True)  # as ours is
        for _ in range(epochs):
            optimizer.zero_grad()
            nn.functional.mse_loss(module(inputs), targets).backward()
            optimizer.step()

    model = DNNRegressor((50,) * 6, solver="adam", dtype="float32", max_iter=epochs)
    return ratio(lambda: model.fit(X, y), bare, 3)


def sampler_over_thin_svd():
    B = np.random.default_rng(0).normal(size=(100_000, 100))
    return ratio(lambda: ChristoffelSampler().fit(B), lambda: scipy.linalg.svd(B, False))


def sleeper(x):
    time.sleep(0.2)
    return x[0]


def throughput_of_8_workers_over_1():
    X, many = rows()[0][:80], PointwiseOracle(lambda x: time.sleep(0.2) or x[0], n_jobs=8)
    many(X[:32])  # starts the workers
    return ratio(lambda: PointwiseOracle(sleeper)(X), lambda: many(X), 1)


def journalled_over_plain_run():
    def study(journal):
        model = CAS4DLRegressor(Ridge(), oracle=PointwiseOracle(sleeper), n_samples=[20])
        model.set_params(journal=journal, verbose=False).fit(rows()[0])

    with tempfile.TemporaryDirectory(dir=".") as folder:
        paths = (Path(folder, f"{k}.sqlite") for k in itertools.count())
        return ratio(lambda: study(next(paths)), lambda: study(None), 3)


def seconds_a_run(n_earlier, journal, n_rounds=20, batch=50):
    """Processor time of a run that does nothing, in the rounds that follow a large first one."""
    starts = []

    def simulate(x):
        starts.append(time.process_time())
        return x[0]

    schedule = [n_earlier + batch * k for k in range(n_rounds + 2)]
    model = CAS4DLRegressor(Ridge(), oracle=PointwiseOracle(simulate), n_samples=schedule)
    model.set_params(sampling="uniform", journal=journal, verbose=False, random_state=0)
    model.fit(np.random.default_rng(0).random((16_384, 8)))
    return np.median(np.diff(starts[n_earlier::batch])) / batch


def journal_cost_at_10000_over_1000():
    """The journal's cost is what it adds to a plain study, whose training also grows."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        large, small = (
            seconds_a_run(n, Path(folder, f"{n}.sqlite")) - seconds_a_run(n, None)
            for n in (10_000, 1000)
        )
    return large / small


RATIOS = {
    "An Adam epoch over a bare torch loop's (6 x 50, 1,000 rows)": adam_epoch_over_bare_torch,
    "The sampler over SciPy's thin SVD (100,000 x 100)": sampler_over_thin_svd,
    "Throughput of 8 workers over 1 (a sleeping simulator)": throughput_of_8_workers_over_1,
    "A journalled 0.2 s run over a plain one": journalled_over_plain_run,
    "The journal's processor time a run, after 10,000 runs over after 1,000": (
        journal_cost_at_10000_over_1000
    ),
}


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for label, measure in RATIOS.items():
        print(f"{label}: {measure():.3g}", flush=True)
