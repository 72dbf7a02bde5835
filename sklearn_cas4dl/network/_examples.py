"""A training set in a network's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.typing import Array
from ..gp import Derivatives
from ..transforms import decompose
from ._measurements import Measurements

# Gauss-Newton takes at most this many derivatives, or as many as there are values if that is more.
MOST_DERIVATIVES = 1500
# Modes that hold less than this share of the outputs are rounding.
LEAST_MODE = 1e-12


@dataclass(frozen=True)
class Examples:
    """Scaled rows. With ``modes``, the network learns the coefficients in Y = targets @ modes."""

    X: Array  # (n_points, n_features)
    Y: Array  # (n_points, n_outputs)
    weights: Array  # (n_points,)
    gradients: Array | None = None  # (n_points, n_outputs, n_features); NaN is unknown
    modes: Array | None = None  # (n_modes, n_outputs), with orthogonal rows

    def take(self, rows: Array) -> "Examples":
        gradients = None if self.gradients is None else self.gradients[rows]
        return Examples(self.X[rows], self.Y[rows], self.weights[rows], gradients, self.modes)

    def on_leading_modes(self, most: int) -> "Examples":
        """Reduce the outputs to their leading modes, if there are more than ``most`` of them.

        A last layer on ``most`` hidden units cannot give more independent outputs than that, so
        little is lost. The coefficients are scaled to have the outputs' mean square.
        """
        n_outputs = self.Y.shape[1]
        if n_outputs <= most:
            return self
        # The network's modes must span the mean too, which is not 0 for unscaled outputs. One
        # more row, opposite the mean and as heavy as all others, puts the centre at the origin.
        rows = np.vstack([self.Y, -self.mean])
        weights = np.append(self.weights, self.weights.sum())
        orthonormal = decompose(rows, weights, tol=LEAST_MODE).duals.T[:most]
        return replace(self, modes=orthonormal * np.sqrt(n_outputs / len(orthonormal)))

    def to_targets(self, values: Array) -> Array:
        """Map outputs, along the last axis, to what the network learns."""
        if self.modes is None:
            return values
        return values @ self.modes.T / np.square(self.modes).sum(1)

    def to_outputs(self, targets: Array) -> Array:
        """Map what the network learns, along the last axis, to outputs."""
        if self.modes is None:
            return targets
        return targets @ self.modes

    def to_output_variances(self, variances: Array) -> Array:
        """Map independent targets' variances to the outputs'. One column may stand for all."""
        if self.modes is None:
            return variances
        by_mode = np.broadcast_to(variances, (len(variances), len(self.modes)))
        return by_mode @ self.modes**2

    @cached_property
    def mean(self) -> Array:
        return np.average(self.Y, axis=0, weights=self.weights)

    @cached_property
    def targets(self) -> Array:
        return self.to_targets(self.Y)

    @cached_property
    def slopes(self) -> Array | None:
        """The targets' gradients. A mode's is known where those of all varying outputs are."""
        if self.gradients is None or self.modes is None:
            return self.gradients
        is_varying = np.ptp(self.Y, axis=0) > 0
        gradients = np.where(is_varying[:, None], self.gradients, 0.0)
        return self.to_targets(gradients.mT).mT

    @cached_property
    def derivatives(self) -> list[Derivatives | None]:
        """Each target's known derivatives."""
        if self.slopes is None:
            return []
        n_targets = self.slopes.shape[1]
        return [Derivatives.of(self.slopes[:, [k]]) for k in range(n_targets)]

    @cached_property
    def measurements(self) -> Measurements | None:
        """The targets, and as many derivatives as Gauss-Newton steps can afford."""
        if not any(self.derivatives):
            return None
        most_a_target = max(MOST_DERIVATIVES, self.targets.size) // len(self.derivatives)
        thinned = [known and known.thinned(most_a_target) for known in self.derivatives]
        return Measurements.of(self.targets, self.weights, thinned)
