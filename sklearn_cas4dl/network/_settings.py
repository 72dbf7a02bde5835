"""From a `DNNRegressor`'s parameters to a `Blueprint`, or to an error that names the fix."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import nn

from .._core.validation import check_count, check_option, check_positive
from ._blueprint import DTYPES, Blueprint
from ._callbacks import NEED_ADAM, check_callbacks, first_of
from ._layers import ACTIVATIONS
from ._modules import dictionary_of, row_losses, trial_points
from ._net import AnyNetwork
from ._solvers import SOLVERS, Workload, check_fits_in_memory, first_order_solver
from ._user_network import UserNetwork, can_differentiate

PARTS = ("module", "criterion", "optimizer")  # which take settings, as module__width


def is_setting_of_part(name: str) -> bool:
    part, separator, _ = name.partition("__")
    return part in PARTS and bool(separator)


def read_settings(model: Any) -> Blueprint:
    """Check what needs no data. The solver is still as the user gave it."""
    _check_numbers(model)
    _check_parts(model)
    check_option(model.activation, "activation", ("auto", *ACTIVATIONS))
    check_option(model.solver, "solver", SOLVERS)
    check_callbacks(model.callbacks)
    return Blueprint(
        solver=model.solver,
        activation="tanh" if model.activation == "auto" else model.activation,
        output_bias=bool(model.output_bias),
        dtype=_dtype_name(model.dtype),
        learning_rate=model.learning_rate,
        tol=model.tol,
        initial_noise=model.initial_noise or 1.0,
        hidden_sizes=_hidden_sizes(model.hidden_layer_sizes),
        init_std=model.init_std,
        max_iter=model.max_iter,
        batch_size=model.batch_size,
        final_learning_rate=model.final_learning_rate,
        decay_epochs=model.decay_epochs,
        module=model.module,
        criterion=model.criterion,
        optimizer=model.optimizer,
        dictionary_layer=model.dictionary_layer,
        settings=dict(model._settings),
    )


def _check_numbers(model: Any) -> None:
    for name in ("max_iter", "decay_epochs", "batch_size"):
        if getattr(model, name) is not None:
            check_count(getattr(model, name), name)
    check_positive(model.tol, "tol", or_zero=True)
    for name in ("learning_rate", "final_learning_rate"):
        check_positive(getattr(model, name), name)
    for name in ("initial_noise", "init_std"):
        if getattr(model, name) is not None:
            check_positive(getattr(model, name), name)


def _check_parts(model: Any) -> None:
    for name in model._settings:
        if not is_setting_of_part(name):
            raise TypeError(
                f"{type(model).__name__} has no parameter {name!r}. Settings of the module, the "
                "criterion or the optimizer are written as module__name."
            )
    for part in PARTS:
        if (value := getattr(model, part)) is not None and not callable(value):
            raise TypeError(f"{part} must be a torch class or a factory; got {value!r:.80}.")
    if model.module is None:
        of_module = [name for name in model._settings if name.startswith("module__")]
        of_module += ["dictionary_layer"] * (model.dictionary_layer is not None)
        if of_module:
            raise ValueError(
                f"{of_module[0]} needs a module. The default network takes hidden_layer_sizes."
            )


def _hidden_sizes(given: Any) -> tuple[int, ...]:
    sizes = list(given) if np.iterable(given) and not isinstance(given, nn.Module) else [given]
    if not sizes or not all(isinstance(size, Integral) and int(size) > 0 for size in sizes):
        raise ValueError(
            "hidden_layer_sizes must be one or more positive integers, such as (32, 32); got "
            f"{given!r:.80}. A network of your own is passed as module=."
        )
    return tuple(map(int, sizes))


def _dtype_name(dtype: Any) -> str:
    """Accept float32 or float64 as a string, a NumPy type or a torch type."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be 'float32' or 'float64'; got {dtype!r}.")
    return name


def settle_solver(
    blueprint: Blueprint, callbacks: Any, shape: tuple[int, int, int], n_passes: int = 1
) -> tuple[Blueprint, Workload]:
    """Choose the solver for data of this shape: (n_points, n_features, n_outputs).

    With gradients, a first-order solver takes ``n_passes`` through the network for each point.
    """
    n_points, n_features, n_outputs = shape
    if blueprint.module is None:
        network = None
        sizes = [n_features, *blueprint.hidden_sizes]
        work = Workload.of_perceptron(n_points, [*sizes, n_outputs])
        on_modes = Workload.of_perceptron(n_points, [*sizes, min(n_outputs, sizes[-1])])
    else:
        network = blueprint.new_network(n_features, n_outputs, seed=0)
        assert isinstance(network, UserNetwork)
        work = on_modes = _workload_of_module(network, n_points)

    solver, batch_size = blueprint.solver, blueprint.batch_size
    needs_adam = _reason_for_adam(blueprint, callbacks)
    bars_gauss_newton = needs_adam or _reason_against_gauss_newton(blueprint, network)
    if (solver == "gauss-newton" and bars_gauss_newton) or (solver == "lbfgs" and needs_adam):
        raise ValueError(f"solver={solver!r} cannot {bars_gauss_newton}. Use solver='adam'.")
    if solver == "auto":
        if needs_adam or batch_size is not None:
            solver = "adam"
        elif on_modes.affords_gauss_newton() and not bars_gauss_newton:
            solver = "gauss-newton"
        else:
            solver, batch_size = first_order_solver(work, n_passes)

    if solver == "gauss-newton":
        work = on_modes
    batch_size = batch_size if solver == "adam" else None
    check_fits_in_memory(solver, batch_size, work, n_passes)
    return replace(blueprint, solver=solver, batch_size=batch_size), work


def _workload_of_module(network: UserNetwork, n_points: int) -> Workload:
    X = trial_points(network.module, network.n_features)
    dictionary_of(network.module, X, network.dictionary_layer)  # fails now if it is going to
    layers = network.get_layers()
    n_parameters = sum(layer.numel() for layer in layers)
    n_units = sum(len(p) for p in network.module.parameters() if p.ndim > 1)
    return Workload(n_points, network.n_outputs, n_parameters, n_units, has_dense_jacobian=True)


def _reason_for_adam(blueprint: Blueprint, callbacks: Any) -> str | None:
    if blueprint.optimizer is not None or blueprint.settings_of("optimizer"):
        return "take an optimizer or its settings"
    if name := first_of(callbacks, NEED_ADAM):
        return f"work with the callback {name}"
    return None


def _reason_against_gauss_newton(blueprint: Blueprint, network: AnyNetwork | None) -> str | None:
    criterion = blueprint.criterion
    if not (criterion in (None, nn.MSELoss) or type(criterion) is nn.MSELoss):
        return "minimise a criterion other than the squared error"
    if isinstance(network, UserNetwork) and not can_differentiate(network):
        return "differentiate this module row by row, as torch.func.vmap fails on it"
    return None


def check_net(blueprint: Blueprint, network: AnyNetwork, n_outputs: int) -> None:
    """Try the criterion and the optimiser with their settings."""
    try:
        net = blueprint.new_net(network, "cpu", callbacks=None)
        outputs = torch.full((2, n_outputs), 0.5, dtype=DTYPES[blueprint.dtype], device="cpu")
        row_losses(net.criterion_, outputs, outputs)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"The criterion or the optimizer does not work: {error}. Give each as a class, with "
            "its arguments as criterion__name or optimizer__name."
        ) from error
