"""Choosing a solver that a network and its rows can afford."""

from dataclasses import dataclass

import numpy as np

from .._core.validation import check_memory

SOLVERS = ("auto", "gauss-newton", "adam", "lbfgs")
GAUSS_NEWTON_FLOPS = 3e10  # a step; about a second on one core
GAUSS_NEWTON_BYTES = 2e9
FULL_BATCH_FLOPS = 2e8  # rows times parameters; beyond it, mini-batches make faster progress
DEFAULT_BATCH_SIZE = 256
SAMPLING_ROWS = 1000  # tangent sampling forms the Jacobian of about this many candidates


@dataclass(frozen=True)
class Workload:
    """The sizes that the cost of training follows."""

    n_points: int
    n_outputs: int
    n_parameters: int
    n_units: int  # the values that one point's pass through the network holds
    has_dense_jacobian: bool = False  # as a user's module has; a perceptron's is never formed

    @classmethod
    def of_perceptron(cls, n_points: int, sizes: list[int]) -> "Workload":
        """``sizes`` are those of every layer, from the inputs to the outputs."""
        n_parameters = int(np.dot(np.add(sizes[:-1], 1), sizes[1:]))
        return cls(n_points, sizes[-1], n_parameters, sum(sizes))

    @property
    def n_values(self) -> int:
        return self.n_points * self.n_outputs

    @property
    def _side(self) -> int:
        """A step factors the dual or the primal matrix, whichever is smaller."""
        return min(self.n_values, self.n_parameters)

    @property
    def gauss_newton_flops(self) -> int:
        if self.has_dense_jacobian:
            return self.n_values * self.n_parameters * self._side
        # A perceptron's primal matrix costs no more for many outputs than for one.
        return max(self.n_points, self._side) * self._side**2

    @property
    def gauss_newton_bytes(self) -> int:
        if self.has_dense_jacobian:
            jacobian = 3 * max(self.n_values, SAMPLING_ROWS) * self.n_parameters
        else:
            jacobian = 4 * self.n_values * self.n_units
        return 8 * (5 * self._side**2 + jacobian)

    def affords_gauss_newton(self) -> bool:
        is_quick = self.gauss_newton_flops <= GAUSS_NEWTON_FLOPS
        return is_quick and self.gauss_newton_bytes < GAUSS_NEWTON_BYTES


def first_order_solver(work: Workload, n_passes: int) -> tuple[str, int | None]:
    """Return a solver and its batch size. With gradients, each point takes ``n_passes``."""
    if n_passes * work.n_points * work.n_parameters <= FULL_BATCH_FLOPS:
        return "lbfgs", None
    return "adam", DEFAULT_BATCH_SIZE


def check_fits_in_memory(
    solver: str, batch_size: int | None, work: Workload, n_passes: int
) -> None:
    if solver == "gauss-newton":
        task = f"Gauss-Newton on {work.n_values:,} values and {work.n_parameters:,} parameters"
        check_memory(work.gauss_newton_bytes, task, "Use solver='auto', 'lbfgs' or 'adam'.")
        return
    copies = 60 if solver == "lbfgs" else 6
    n_held = min(batch_size or work.n_points, work.n_points) * n_passes
    check_memory(
        8 * (copies * work.n_parameters + 3 * n_held * work.n_units),
        f"Training {work.n_parameters:,} parameters on {work.n_points:,} rows",
        "Use smaller hidden_layer_sizes, or solver='adam' with a batch_size.",
    )


def default_epochs(solver: str, batch_size: int | None, n_points: int) -> int:
    if solver != "adam":
        return 300
    return 5000 if batch_size is None else int(np.clip(20_000 * batch_size / n_points, 5, 5000))
