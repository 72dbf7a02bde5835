"""The time of predictions and of loading, each as a ratio from the same run.

Run it on a quiet machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from threadpoolctl import threadpool_limits

from sklearn_cas4dl import CAS4DLRegressor, make_pool, problems, save

from . import store

ROOT = Path(__file__).parents[1]
RUNS = 150
THREAD_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
PEER = "GaussianProcessRegressor"

C_TIMER = """
#include <stdio.h>
#include <time.h>
void surrogate(const double *x, double *y);
int main(void) {
    double x[] = {%s}, y[%d];
    clock_t start = clock();
    for (int i = 0; i < 2000; i++) surrogate(x, y);
    printf("%%g", (double) (clock() - start) / CLOCKS_PER_SEC / 2000);
}
"""


def least_time(call):
    call()
    number = max(1, round(0.02 / timeit.timeit(call, number=1)))
    return min(timeit.repeat(call, number=number, repeat=15)) / number


def time_of_process(code):
    settings, start = dict.fromkeys(THREAD_SETTINGS, "1"), time.perf_counter()
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=os.environ | settings, check=True)
    return time.perf_counter() - start


def fit_peer(X, y):
    kernel = ConstantKernel() * Matern(np.ptp(X, axis=0), (1e-8, 1e8), nu=2.5)
    with warnings.catch_warnings(action="ignore"):
        return GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True).fit(X, y)


def time_in_c(surrogate, x, folder):
    surrogate.to_c(folder / "surrogate.c")
    point = ", ".join(map(repr, x.ravel().tolist()))
    (folder / "timer.c").write_text(C_TIMER % (point, surrogate.outputs.size))
    subprocess.run(["cc", "-O2", "timer.c", "surrogate.c", "-lm"], cwd=folder, check=True)
    return float(subprocess.check_output([folder / "a.out"]))


def one_point(name, model, x, folder):
    peer, surrogate = fit_peer(model.X_, model.y_), model.freeze()
    name = f"{name}, one point"
    mean = least_time(lambda: peer.predict(x))
    std = least_time(lambda: peer.predict(x, return_std=True))
    yield f"{name}: predict", least_time(lambda: model.predict(x)), PEER, mean
    yield f"{name}: with std", least_time(lambda: model.predict(x, return_std=True)), PEER, std
    yield f"{name}: Surrogate", least_time(lambda: surrogate.predict(x)), PEER, mean
    yield f"{name}: C", time_in_c(surrogate, x, folder), PEER, mean


def start_up(model, x, folder):
    save(model, path := folder / "model.cas4dl")

    def seconds(name, loader):
        code = f"from sklearn_cas4dl import {name}; {loader}({str(path)!r}).predict({x.tolist()})"
        return min(time_of_process(code) for _ in range(2))

    light, whole = seconds("Surrogate", "Surrogate.load"), seconds("load", "load")
    yield "New process, Surrogate.load and one point", light, "load", whole


def measure(hymod, folder):
    pool = np.asarray(make_pool(problems.PISTON_BOUNDS, 16_384, random_state=0))
    scalar = CAS4DLRegressor(oracle=problems.piston, n_samples=RUNS, random_state=0).fit(pool)
    x = pool[-1:]
    with threadpool_limits(1):
        yield from one_point("Piston", scalar, x, folder)
    if hymod:
        table = np.load(hymod)
        X, Y = (table[name][: table["n_pool"]] for name in "XY")
        curve = CAS4DLRegressor(n_samples=RUNS, random_state=0).fit(X, Y)
        with threadpool_limits(1):
            yield from one_point("Hymod curve", curve, X[-1:], folder)
    yield from start_up(scalar, x, folder)


def readable(seconds):
    unit, size = next(u for u in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= u[1])
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def table():
    rows = [
        (task, readable(ours), rival, readable(theirs), f"{ratio:.2g}")
        for task, ours, rival, theirs, ratio in store.frame("prediction").itertuples(index=False)
    ]
    return pd.DataFrame(rows, columns=["Task", "Time", "Against", "Its time", "Ratio"])


TABLES = {"prediction": table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hymod", type=Path, help="its table, which `simulate` makes")
    hymod, rows = parser.parse_args().hymod, []
    with tempfile.TemporaryDirectory() as folder:
        for task, ours, rival, theirs in measure(hymod, Path(folder)):
            times = {"task": task, "seconds": ours, "rival": rival, "its_seconds": theirs}
            rows.append(times | {"ratio": ours / theirs})
            print(rows[-1], flush=True)
    store.write("prediction", rows)
