"""Choosing a solver that a network and its rows can afford."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.validation import check_memory

SOLVERS = ("auto", "gauss-newton", "adam", "lbfgs")

# "auto" takes Gauss-Newton if a step stays within these. That is about a second on one core.
GAUSS_NEWTON_FLOPS = 3e10
GAUSS_NEWTON_BYTES = 2e9
# Beyond this product of rows and parameters, mini-batches make faster progress than L-BFGS.
FULL_BATCH_FLOPS = 2e8
DEFAULT_BATCH_SIZE = 256
# Tangent sampling forms the Jacobian of about this many candidates.
SAMPLING_ROWS = 1000
BYTES_A_NUMBER = 8

# The default lengths of training, which the docstring of ``max_iter`` gives.
SECOND_ORDER_EPOCHS = 300
MOST_ADAM_EPOCHS = 5000
FEWEST_ADAM_EPOCHS = 5
ADAM_MINI_BATCHES = 20_000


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
        n_parameters = sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))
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
        """The order of the operations in one step."""
        if self.has_dense_jacobian:
            return self.n_values * self.n_parameters * self._side
        # A perceptron's primal matrix costs no more for many outputs than for one.
        return max(self.n_points, self._side) * self._side**2

    @property
    def gauss_newton_bytes(self) -> int:
        """The peak memory of one step: a few copies each of the matrix and the Jacobian."""
        if self.has_dense_jacobian:
            jacobian = 3 * max(self.n_values, SAMPLING_ROWS) * self.n_parameters
        else:
            jacobian = 4 * self.n_values * self.n_units
        return BYTES_A_NUMBER * (5 * self._side**2 + jacobian)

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
    # L-BFGS keeps 25 pairs of vectors beside its working copies; Adam keeps two moments.
    copies = 60 if solver == "lbfgs" else 6
    rows_a_batch = min(batch_size or work.n_points, work.n_points)
    n_activations = rows_a_batch * n_passes * work.n_units
    check_memory(
        BYTES_A_NUMBER * (copies * work.n_parameters + 3 * n_activations),
        f"Training {work.n_parameters:,} parameters on {work.n_points:,} rows",
        "Use smaller hidden_layer_sizes, or solver='adam' with a batch_size.",
    )


def default_epochs(solver: str, batch_size: int | None, n_points: int) -> int:
    if solver != "adam":
        return SECOND_ORDER_EPOCHS
    if batch_size is None:
        return MOST_ADAM_EPOCHS
    epochs = ADAM_MINI_BATCHES * batch_size / n_points
    return int(np.clip(epochs, FEWEST_ADAM_EPOCHS, MOST_ADAM_EPOCHS))
