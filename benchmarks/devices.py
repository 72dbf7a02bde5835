"""The time of each kind of fit on a device, beside the CPU's in the same run."""

import argparse
import time

import numpy as np
import torch

from sklearn_cas4dl import CommitteeRegressor, DNNRegressor, problems

from .modules import Residual

N_INPUTS = 8
FITS = {
    "Gauss-Newton, 200 rows": (DNNRegressor(max_iter=30), 200),
    "Gauss-Newton, 2,000 rows": (DNNRegressor(max_iter=15), 2000),
    "Gauss-Newton on a module, 200 rows": (
        DNNRegressor(module=Residual, module__n_inputs=N_INPUTS, max_iter=15),
        200,
    ),
    "L-BFGS, 20,000 rows": (DNNRegressor(solver="lbfgs", max_iter=5), 20_000),
    "Adam on 6 x 200 units, 5,000 rows": (
        DNNRegressor((200,) * 6, solver="adam", dtype="float32", max_iter=50),
        5000,
    ),
    "The committee, 60 rows": (CommitteeRegressor(), 60),
}


def seconds(model, X, device):
    """A small fit comes first, so that loading kernels is not timed. Predicting ends the queue."""
    model.set_params(device=device, random_state=0).fit(X[:20], problems.f2(X[:20]))
    start = time.perf_counter()
    model.fit(X, problems.f2(X)).predict(X)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default="cuda")
    device = parser.parse_args().device
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    print(f"{name} beside {torch.get_num_threads()} CPU threads")
    print(f"{'Fit and predict':36}{'CPU s':>8}{'Device s':>10}{'Gain':>7}")
    for label, (model, n_rows) in FITS.items():
        X = np.random.default_rng(0).uniform(-1, 1, (n_rows, N_INPUTS))
        here, there = seconds(model, X, "cpu"), seconds(model, X, device)
        print(f"{label:36}{here:8.2f}{there:10.2f}{here / there:7.2f}")
