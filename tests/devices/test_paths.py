"""Every path that takes a device, against the same work on the CPU.

TEST_DEVICE names the device. tests/core/test_devices.py runs these in a process of their own on
the pretend one, and `make test-gpu` runs them on CUDA.
"""

import os
import pickle
from importlib import import_module

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from skorch import NeuralNetRegressor

from sklearn_cas4dl import CAS4DLRegressor, CommitteeRegressor, DNNRegressor, load, save
from sklearn_cas4dl.cli import main

from ..helpers import error, smooth
from ..modules import Fourier, Residual, plain

DEVICE = os.environ["TEST_DEVICE"]
if DEVICE == "pretend":
    import_module(".pretend", __package__)

pytestmark = pytest.mark.usefixtures("least_training")

X = np.random.default_rng(0).uniform(-1, 1, (60, 2))
TRAIN, TEST = X[:30], X[30:]
DY = np.column_stack([np.ones(30), 0.5 * np.ones(30)]) * np.cos(TRAIN @ [1, 0.5])[:, None]
DY[:, 1] += 0.6 * TRAIN[:, 1]

# Few steps, so that the two devices' rounding has no time to grow.
NETWORKS = {
    "gauss-newton": dict(hidden_layer_sizes=12, max_iter=12, initial_noise=0.01),
    "primal gauss-newton": dict(hidden_layer_sizes=3, max_iter=12, initial_noise=0.01),
    "lbfgs": dict(hidden_layer_sizes=6, solver="lbfgs", max_iter=1),
    "adam": dict(hidden_layer_sizes=6, solver="adam", max_iter=10),
    "mini-batches": dict(hidden_layer_sizes=6, batch_size=8, max_iter=3, dtype="float32"),
    "module": dict(module=Residual, max_iter=9, initial_noise=0.01),
    "loose tensor": dict(module=Fourier, solver="lbfgs", max_iter=1),
    "optimizer": dict(
        module=Residual,
        module__norm=torch.nn.BatchNorm1d,
        module__dropout=0.0,
        criterion=torch.nn.HuberLoss,
        optimizer=torch.optim.AdamW,
        max_iter=5,
    ),
}


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "dy"),
    [(name, None) for name in NETWORKS]
    + [
        (name, DY)
        for name in ("gauss-newton", "primal gauss-newton", "adam", "module", "optimizer")
    ],
)
def test_a_network_agrees_with_the_cpu(name, dy):
    here, there = (
        DNNRegressor(device=device, random_state=0, **NETWORKS[name]).fit(
            TRAIN, smooth(TRAIN), dy=dy
        )
        for device in ("cpu", DEVICE)
    )
    assert next(there.net_.module_.parameters()).device.type == DEVICE
    assert_close(there.predict(TEST, return_std=True), here.predict(TEST, return_std=True))
    assert_close(there.dictionary(TEST), here.dictionary(TEST))
    assert_close(there.to_torch()(torch.tensor(TEST)), here.predict(TEST))
    assert_close(pickle.loads(pickle.dumps(there)).predict(TEST), here.predict(TEST))


def test_a_field_is_learned_as_modes():
    field = np.sin(X[:, :1] * np.linspace(0, 1, 9) + X[:, 1:])
    here, there = (
        DNNRegressor(4, max_iter=12, device=device, random_state=0).fit(TRAIN, field[:30])
        for device in ("cpu", DEVICE)
    )
    assert_close(there.predict(TEST, return_std=True), here.predict(TEST, return_std=True))


@pytest.mark.parametrize(
    ("name", "sampling"),
    [("gauss-newton", "tangent"), ("adam", "christoffel"), ("module", "tangent")],
)
def test_a_study_starts_warm(name, sampling):
    settings = NETWORKS[name] | {"max_iter": 100 if name == "adam" else 12, "learning_rate": 0.1}
    network = DNNRegressor(device=DEVICE, **settings)
    study = CAS4DLRegressor(network, n_samples=[25, 35], sampling=sampling, random_state=0)
    assert error(study.fit(X, smooth(X)).predict(X), smooth(X)) < 0.3


def test_a_skorch_net():
    net = NeuralNetRegressor(plain, max_epochs=40, lr=0.2, device=DEVICE, verbose=0)
    study = CAS4DLRegressor(net, n_samples=[20, 30], random_state=0).fit(X, smooth(X))
    assert error(study.predict(X), smooth(X)) < 0.5


@pytest.mark.parametrize(("baseline", "dy"), [(None, DY), (lambda X: X[:, 0], None)])
def test_a_committee_that_is_asked_to(baseline, dy):
    model = CommitteeRegressor(
        1, hybrid=baseline is None, baseline=baseline, device=DEVICE, random_state=0
    )
    mean, std = model.fit(TRAIN, smooth(TRAIN), dy=dy).predict(TEST, return_std=True)
    assert model.device_ == DEVICE
    assert error(mean, smooth(TEST)) < 0.05 and np.isfinite(std).all()
    assert_close(model.predict(TEST), mean)


def test_files_and_exports(tmp_path):
    model = DNNRegressor(device=DEVICE, random_state=0, **NETWORKS["adam"]).fit(X, smooth(X))
    save(model, tmp_path / "model.cas4dl")
    assert_close(load(tmp_path / "model.cas4dl").predict(X), model.predict(X))
    exported = model.to_torch().to(DEVICE)
    assert_close(exported(torch.tensor(X).to(DEVICE)).cpu(), model.predict(X))


def test_a_study_file(tmp_path):
    (tmp_path / "study.toml").write_text(
        f'command = ["echo", "y = {{{{a}}}}"]\nruns = 5\ndevice = "{DEVICE}"\n'
        '[inputs]\na = [1.0, 2.0]\n[outputs]\ny = { after = "y =" }\n'
    )
    assert not main(["run", str(tmp_path / "study.toml")])
    assert load(tmp_path / "study.cas4dl").estimator_.device_ == DEVICE
