"""The hand-written derivatives and solves, against autograd and dense linear algebra."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sklearn_cas4dl import DNNRegressor
from sklearn_cas4dl._core.linalg import cholesky
from sklearn_cas4dl.network import Perceptron, _gauss_newton
from sklearn_cas4dl.network._activations import ACTIVATIONS
from sklearn_cas4dl.network._jacobian import flatten, unflatten
from sklearn_cas4dl.network._layers import forward, random_layers
from sklearn_cas4dl.network._mlp import MLP
from sklearn_cas4dl.network._ridge import DualSystem, PrimalSystem
from sklearn_cas4dl.network._tangent import Tangent


def setting(rng, activation="tanh", n_outputs=1, output_bias=True, n=12):
    arrays = random_layers([3, 5, 4, n_outputs], output_bias, None, rng)
    layers, X = [torch.tensor(a) for a in arrays], torch.tensor(rng.normal(size=(n, 3)))
    shapes = [layer.shape for layer in layers]
    J = torch.autograd.functional.jacobian(
        lambda theta: forward(unflatten(theta, shapes), activation, X).ravel(), flatten(layers)
    )
    return MLP(arrays, activation, output_bias, torch.float64), layers, X, J


def random_priors(rng, layers):
    variances = [torch.tensor(rng.uniform(0.1, 2, len(layer))) for layer in layers]
    return variances, flatten([v[:, None] + 0 * w for v, w in zip(variances, layers, strict=True)])


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("n_outputs", "output_bias"), [(1, True), (3, False)])
def test_tangent_matches_autograd(rng, activation, n_outputs, output_bias):
    module, layers, X, J = setting(rng, activation, n_outputs, output_bias)
    (variances, S), tangent = random_priors(rng, layers), Tangent(layers, activation, X)
    assert_close(forward(layers, activation, X), module(X).detach())
    assert_close(tangent.kernel(tangent, variances), J * S @ J.T)
    assert_close(tangent.diagonal(variances), J**2 @ S)
    assert_close(tangent.features(variances), J * S.sqrt())
    assert_close(tangent.times(S), J @ S)
    assert_close(tangent.transpose_times(J[:, 0]), J.T @ J[:, 0])
    last = Tangent(layers, activation, X, output=n_outputs - 1)
    assert_close(last.kernel(tangent, variances), J[n_outputs - 1 :: n_outputs] * S @ J.T)


@pytest.mark.parametrize("form", [DualSystem, PrimalSystem])
def test_both_forms_match_a_dense_solve(rng, form):
    _, layers, X, J = setting(rng, n_outputs=2)
    variances, S = random_priors(rng, layers)
    system, target = form(Tangent(layers, "tanh", X), variances), torch.tensor(rng.normal(size=24))
    factor = cholesky(system.matrix, 0.1)
    hat = torch.linalg.solve(J.T @ J + torch.diag(0.1 / S), J.T)
    assert_close(system.solve(factor, target), hat @ target)
    determined, left_over = system.count_determined(factor, 0.1)
    each = unflatten((hat @ J).diagonal().clone(), [layer.shape for layer in layers])
    assert_close(determined, torch.cat([layer.sum(1) for layer in each]))
    assert left_over == pytest.approx(24 - float((hat @ J).trace()))


@pytest.mark.parametrize("n", [12, 80], ids=["dual", "primal"])
def test_a_step_is_the_damped_normal_equations(rng, monkeypatch, n):
    monkeypatch.setattr(_gauss_newton, "CORRECTIONS", 0)
    module, layers, X, J = setting(rng, n=n)
    y, w = torch.tensor(rng.normal(size=(n, 1))), torch.tensor(rng.uniform(0.5, 2, n))
    residual, theta = (y - module(X)).detach().ravel(), flatten(layers)
    solver = _gauss_newton.GaussNewton([], 1.0, tol=0, noise=5.0)
    solver.start(layers, Perceptron("tanh"), X, y, w)
    rows = solver.variances.split([len(layer) for layer in layers])
    S = flatten([v[:, None] + 0 * layer for v, layer in zip(rows, layers, strict=True)])
    hessian = J.T * w @ J / 5 + torch.diag((1 + solver.damping) / S)
    expected = theta + torch.linalg.solve(hessian, J.T @ (w * residual) / 5 - theta / S)
    solver.step()
    assert_close(solver.theta, expected)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("n", [12, 80], ids=["dual", "primal"])
def test_arrays_and_tensors_take_the_same_steps(rng, activation, n):
    """The committee trains on arrays on a CPU, and on tensors on a GPU."""
    _, layers, X, _ = setting(rng, n=n)
    y, w, results = X[:, :1].sin(), torch.tensor(rng.uniform(0.5, 2, n)), []
    for convert in (torch.clone, torch.Tensor.numpy):
        solver = _gauss_newton.GaussNewton(tol=0, noise=0.1)
        rows = map(convert, (X, y, w))
        solver.start([convert(layer) for layer in layers], Perceptron(activation), *rows)
        for _ in range(12):
            solver.step()
        results.append(np.append(solver.theta.tolist(), solver.variances.tolist()))
    np.testing.assert_allclose(*results, atol=1e-6)


def test_it_finds_the_noise_ignores_idle_inputs_and_stops(rng):
    X = rng.uniform(-1, 1, (300, 4))
    y = np.sin(2 * X[:, 0]) + 0.05 * rng.normal(size=300)
    model = DNNRegressor((12,), random_state=0).fit(X, y)
    solver = model.net_.optimizer_
    assert np.sqrt(solver.noise) * y.std() == pytest.approx(0.05, rel=0.15)
    assert solver.variances[1:4].max() < solver.variances[0] / 5
    assert model.n_iter_ < 300


@pytest.mark.parametrize("solver", ["gauss-newton", "adam"])
def test_tensors_are_made_on_the_device_of_the_data(rng, solver):
    """With no GPU at hand, a tensor left to the default device shows up as a meta tensor."""
    X = rng.uniform(-1, 1, (20, 2))
    model = DNNRegressor((6,), solver=solver, max_iter=15, device="cpu", random_state=0)
    expected = model.fit(X, X[:, 0]).predict(X, return_std=True)
    with torch.device("meta"):
        np.testing.assert_allclose(model.fit(X, X[:, 0]).predict(X, return_std=True), expected)
