"""Settling the solver for data of a given size, and refusing settings that cannot work on it."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import nn

from ._blueprint import DTYPES, Blueprint
from ._callbacks import NEED_ADAM, name_first_of
from ._modules import dictionary_of, row_losses, trial_points
from ._net import AnyNetwork
from ._solvers import Workload, check_fits_in_memory, first_order_solver
from ._user_network import UserNetwork


class TrainingPlan(NamedTuple):
    """A blueprint whose solver is settled, and the size of that solver's task."""

    blueprint: Blueprint
    work: Workload


def plan_training(
    blueprint: Blueprint,
    callbacks: Any,
    n_points: int,
    n_features: int,
    n_outputs: int,
    has_gradients: bool = False,
) -> TrainingPlan:
    """Choose the solver for data of this size, and try the user's parts before any training."""
    module = None
    if blueprint.module is None:
        sizes = [n_features, *blueprint.hidden_sizes]
        work = Workload.of_perceptron(n_points, [*sizes, n_outputs])
        # Gauss-Newton learns no more modes of the outputs than the last hidden layer has units.
        n_modes = min(n_outputs, sizes[-1])
        gauss_newton_work = Workload.of_perceptron(n_points, [*sizes, n_modes])
    else:
        module = blueprint.new_user_network(n_features, seed=0)
        _check_dictionary(module)
        work = _measure_workload(module, n_points)
        gauss_newton_work = work

    # With gradients, a first-order solver passes through the network once more for each input.
    n_passes = 1 + n_features if has_gradients else 1
    allowed = _allowed_solvers(blueprint, callbacks, module)
    solver = blueprint.solver
    batch_size = blueprint.batch_size
    if solver == "auto":
        if batch_size is not None or allowed == ["adam"]:
            solver = "adam"
        elif "gauss-newton" in allowed and gauss_newton_work.affords_gauss_newton():
            solver = "gauss-newton"
        else:
            solver, batch_size = first_order_solver(work, n_passes)

    if solver == "gauss-newton":
        work = gauss_newton_work
    if solver != "adam":
        batch_size = None
    check_fits_in_memory(solver, batch_size, work, n_passes)

    blueprint = replace(blueprint, solver=solver, batch_size=batch_size)
    if blueprint.criterion or blueprint.optimizer or blueprint.settings:
        network = module or blueprint.new_network(n_features, 1, seed=0)
        _check_criterion_and_optimizer(blueprint, network, work.n_outputs)
    return TrainingPlan(blueprint, work)


def _allowed_solvers(blueprint: Blueprint, callbacks: Any, module: UserNetwork | None) -> list[str]:
    """List the solvers that suit the settings. Raise if the user asked for another."""
    reason = _reason_for_adam(blueprint, callbacks)
    allowed = ["adam"]
    if reason is None:
        reason = _reason_against_gauss_newton(blueprint, module)
        allowed.append("lbfgs")
    if reason is None:
        allowed.append("gauss-newton")
    if blueprint.solver not in ("auto", *allowed):
        raise ValueError(f"solver={blueprint.solver!r} cannot {reason}. Use solver='adam'.")
    return allowed


def _reason_for_adam(blueprint: Blueprint, callbacks: Any) -> str | None:
    """Say what the settings ask for that only Adam can do, if anything."""
    if blueprint.optimizer is not None or blueprint.settings_of("optimizer"):
        return "take an optimizer or its settings"
    callback = name_first_of(callbacks, NEED_ADAM)
    if callback is not None:
        return f"work with the callback {callback}"
    return None


def _reason_against_gauss_newton(blueprint: Blueprint, module: UserNetwork | None) -> str | None:
    """Say what the settings ask for that L-BFGS can do and Gauss-Newton cannot, if anything."""
    criterion = blueprint.criterion
    is_squared_error = criterion in (None, nn.MSELoss) or type(criterion) is nn.MSELoss
    if not is_squared_error:
        return "minimise a criterion other than the squared error"
    if module is not None and not module.has_jacobian():
        return "differentiate this module row by row, as torch.func.vmap fails on it"
    return None


def _measure_workload(network: UserNetwork, n_points: int) -> Workload:
    n_parameters = sum(layer.numel() for layer in network.get_layers())
    n_units = sum(len(weight) for weight in network.module.parameters() if weight.ndim > 1)
    return Workload(n_points, network.n_outputs, n_parameters, n_units, has_dense_jacobian=True)


def _check_dictionary(network: UserNetwork) -> None:
    """Evaluate the dictionary once, so that a wrong layer name fails before any run is spent."""
    X = trial_points(network.module, network.n_features)
    dictionary_of(network.module, X, network.dictionary_layer)


def _check_criterion_and_optimizer(
    blueprint: Blueprint, network: AnyNetwork, n_outputs: int
) -> None:
    try:
        net = blueprint.new_net(network, "cpu", callbacks=None)
        outputs = torch.full((2, n_outputs), 0.5, dtype=DTYPES[blueprint.dtype], device="cpu")
        row_losses(net.criterion_, outputs, outputs)
    except (TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"The criterion or the optimizer does not work: {error}. Give each as a class, with "
            "its arguments as criterion__name or optimizer__name."
        ) from error
