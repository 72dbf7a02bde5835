"""Choosing a solver, and building the skorch net for it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from .._core.typing import Array
from .._core.validation import check_memory
from ._gauss_newton import GaussNewton
from ._net import MLP, AdamNet, GaussNewtonNet, LBFGSNet, WeightedNet

SOLVERS = ("auto", "gauss-newton", "adam", "lbfgs")
DTYPES = {"float32": torch.float32, "float64": torch.float64}
GAUSS_NEWTON_FLOPS = 3e10  # a step; about a second on one core
FULL_BATCH_FLOPS = 2e8  # rows times parameters; beyond it, mini-batches make faster progress


def dtype_name(dtype: Any) -> str:
    """Accept float32 or float64 as a string, a NumPy type or a torch type."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in DTYPES:
        raise ValueError(f"dtype must be 'float32' or 'float64'; got {dtype!r}.")
    return name


def plan(
    solver: str, batch_size: int | None, n_points: int, sizes: list[int], n_passes: int = 1
) -> tuple[str, int | None]:
    """Settle the solver and batch size, and refuse what cannot fit in memory.

    With gradients, a first-order solver takes ``n_passes`` through the network for each point.
    """
    n_parameters = int(np.dot(np.add(sizes[:-1], 1), sizes[1:]))
    n_rows = n_points * sizes[-1]
    side = min(n_rows, n_parameters)
    newton_bytes = 8 * (5 * side**2 + 4 * n_rows * sum(sizes))
    if solver == "auto":
        if batch_size is None and n_rows * side**2 <= GAUSS_NEWTON_FLOPS and newton_bytes < 2e9:
            solver = "gauss-newton"
        elif batch_size is None and n_passes * n_points * n_parameters <= FULL_BATCH_FLOPS:
            solver = "lbfgs"
        else:
            solver, batch_size = "adam", batch_size or 256
    if solver != "adam":
        batch_size = None
    if solver == "gauss-newton":
        task = f"Gauss-Newton on {n_rows:,} values and {n_parameters:,} parameters"
        check_memory(newton_bytes, task, "Use solver='auto', 'lbfgs' or 'adam'.")
    copies = 60 if solver == "lbfgs" else 6
    n_held = min(batch_size or n_points, n_points) * (1 if solver == "gauss-newton" else n_passes)
    check_memory(
        8 * (copies * n_parameters + 3 * n_held * sum(sizes)),
        f"Training {n_parameters:,} parameters on {n_points:,} rows",
        "Use smaller hidden_layer_sizes, or solver='adam' with a batch_size.",
    )
    return solver, batch_size


def default_epochs(solver: str, batch_size: int | None, n_points: int) -> int:
    if solver != "adam":
        return 300
    return 5000 if batch_size is None else int(np.clip(20_000 * batch_size / n_points, 5, 5000))


@dataclass
class Blueprint:
    """All that it takes to rebuild a net, given its weights."""

    solver: str
    activation: str
    output_bias: bool
    dtype: str
    learning_rate: float
    tol: float
    initial_noise: float

    def build(self, layers: list[Array], device: str, callbacks: Any) -> WeightedNet:
        kind, optimizer = {
            "gauss-newton": (
                GaussNewtonNet,
                partial(GaussNewton, tol=self.tol, noise=self.initial_noise),
            ),
            "adam": (AdamNet, partial(torch.optim.Adam, fused=True)),
            "lbfgs": (LBFGSNet, partial(torch.optim.LBFGS, **_LBFGS_SETTINGS)),
        }[self.solver]
        net = kind(
            partial(MLP, layers, self.activation, self.output_bias, DTYPES[self.dtype]),
            criterion=torch.nn.MSELoss,
            optimizer=optimizer,
            lr=self.learning_rate if self.solver == "adam" else 1.0,
            train_split=None,
            callbacks=callbacks,
            device=device,
            verbose=0,
        ).initialize()
        if isinstance(net, LBFGSNet):
            net.tol = self.tol
        return net


_LBFGS_SETTINGS: dict[str, Any] = {
    "history_size": 25,
    "line_search_fn": "strong_wolfe",
    "tolerance_grad": 1e-14,
    "tolerance_change": 1e-20,
}


def convert_leaves(state: Any, kind: type, convert: Any) -> Any:
    """Copy an optimiser's nested state, converting the leaves of one kind."""
    if isinstance(state, dict):
        return {key: convert_leaves(value, kind, convert) for key, value in state.items()}
    if isinstance(state, list):
        return [convert_leaves(value, kind, convert) for value in state]
    return convert(state) if isinstance(state, kind) else state
