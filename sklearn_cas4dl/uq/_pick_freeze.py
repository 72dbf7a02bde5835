"""Estimators of Sobol indices, as sums that can be added up piece by piece.

Each base point has two independent sets of inputs, A and B, and for each input j a third, ABj,
which is A with that input taken from B. With f less a constant near its mean, and its variance V,

    first order = mean(f(B) (f(ABj) - f(A))) / V,     total = mean((f(ABj) - f(A))²) / 2 V.

These are the estimators of Saltelli and others (2010), as in ``scipy.stats.sobol_indices``. That
function cannot grow its sample, or leave out the points where runs fail.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from .._core.rows import input_names, with_columns
from .._core.typing import Array
from ..tables import Columns
from ._failures import FailingPart
from ._outputs import ChosenOutputs
from ._population import CELLS_AT_ONCE

# The constant near the mean is the mean over about so many rows of X.
CENTRE_ROWS = 256
# A spread below this share of the output's size is rounding, and no input explains it.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Sums:
    """Sums over base points for d inputs and k outputs, each with its number of terms."""

    powers: Array  # (3, k): of f, of f² and of the size of its rounding squared, at A and B
    n_values: int
    products: Array  # (2, d, k): the two numerators
    n_products: Array  # (2, d, 1)

    @classmethod
    def empty(cls) -> "Sums":
        return cls(np.zeros(1), 0, np.zeros(1), np.zeros(1))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.powers + other.powers,
            self.n_values + other.n_values,
            self.products + other.products,
            self.n_products + other.n_products,
        )

    def indices(self) -> Array:
        """Return the first-order and the total indices, (2, d, k); 0 for a constant output."""
        mean, mean_square, rounding = self.powers / max(self.n_values, 1)
        variance = mean_square - mean**2
        variance[variance <= rounding] = np.inf
        return self.products / np.maximum(self.n_products, 1) / variance


class PickFreeze:
    """Evaluates a model at the sets A, B and ABj, with each input distributed as it is in X."""

    def __init__(self, model: Any, X: ArrayLike, output: int | str | None = None) -> None:
        self.model = model
        self.columns = Columns.of(X)
        points = self.columns.encode(X)
        self.ordered = np.sort(points, axis=0)
        self.names = self.columns.names or input_names(model, self.columns.n_features)
        self.n_matrices = len(self.names) + 2

        some = np.asarray(model.predict(self._as_given(points[:: len(points) // CENTRE_ROWS + 1])))
        self.outputs = ChosenOutputs.of(model, some.shape[1:], output)
        self.n_all_outputs = some[0].size
        self.centre = np.mean(some, axis=0).ravel()[self.outputs.positions]
        failing = FailingPart.of(model, self._as_given(points))
        self.running_share = failing.running_share(np.full(len(points), 1 / len(points)))

    @property
    def base_points_at_once(self) -> int:
        """A power of 2, for which neither the inputs nor the outputs take much memory."""
        cells = self.n_matrices * max(self.n_all_outputs, len(self.names))
        return 2 ** int(np.log2(max(CELLS_AT_ONCE / cells, 1)))

    def new_sequence(self, rng: np.random.Generator) -> qmc.Sobol:
        return qmc.Sobol(2 * len(self.names), rng=rng)

    def inputs(self, base: Array) -> Any:
        """Turn base points (m, 2 d) in the unit cube into the rows of A, B, AB1, ..., ABd."""
        each = np.arange(len(self.names))
        A, B = (self.ordered[(u * len(self.ordered)).astype(int), each] for u in np.hsplit(base, 2))
        mixed = [np.where(each == j, B, A) for j in each]
        return self._as_given(np.vstack([A, B, *mixed]))

    def _as_given(self, points: Array) -> Any:
        if self.columns.categories:
            return self.columns.decode(points)
        names = self.columns.names or getattr(self.model, "feature_names_in_", None)
        return with_columns(points, names)

    def is_running(self, X: Any) -> Array:
        return FailingPart.of(self.model, X).runs_at()

    def evaluate(self, base: Array) -> Sums:
        X = self.inputs(base)
        return self.sums(np.asarray(self.model.predict(X)), self.is_running(X))

    def sums(self, values: Array, is_running: Array) -> Sums:
        """Add up the outputs at some `inputs`. A term counts only if all of its points run."""
        values = values.reshape(self.n_matrices, -1, self.n_all_outputs)
        values = values[..., self.outputs.positions]
        runs = is_running.reshape(self.n_matrices, -1, 1)
        f = np.where(runs, values - self.centre, 0)
        roundings = np.where(runs[:2], ROUNDING * values[:2], 0)
        powers = np.sum([f[:2], f[:2] ** 2, roundings**2], axis=(1, 2))

        both_run = runs[0] & runs[2:]
        steps = both_run * (f[2:] - f[0])
        products = np.sum([f[1] * steps, steps**2 / 2], axis=2)
        n_products = np.sum([runs[1] & both_run, both_run], axis=2)
        return Sums(powers, int(runs[:2].sum()), products, n_products)
