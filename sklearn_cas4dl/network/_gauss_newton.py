"""Damped Gauss-Newton steps, with priors and noise tuned by the evidence (MacKay, 1992)."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.linalg import cholesky, inverse, like, namespace, solve, sure_cholesky, whitener
from ._architecture import Architecture
from ._slopes import Measurements
from ._tangent import BLOCK_ROWS, Jacobian, by_layer, flatten, repeat_rows, unflatten

FIRST_UPDATE = 8  # steps before the priors move: a random network says nothing about them
UPDATE_EVERY = 3
PATIENCE = 5  # updates over which the evidence must rise by tol
CORRECTIONS = 3
NOISE_FLOOR = 1e-15  # relative to the kernel's diagonal, where float64 ends
PRIOR_FLOOR = 1e-14  # keeps pruned weights clear of denormal numbers, which are slow
REOPENED_PRIOR = 1e-4  # of the starting prior, at a warm start
# Small hidden weights and large last ones give nearly the same function. Uncapped, the priors
# drift that way without end, and the fit gets worse.
LAST_PRIOR_CAP = 30.0
FIRST_SLOPE_WEIGHT = 0.1  # the values' noise over that of the derivatives
SLOPE_WEIGHT_RANGE = (1e-3, 1e3)


class GaussNewton:
    """Minimise ``|r|^2 / noise + theta' S^-1 theta`` for a network, in float64.

    It works on NumPy arrays or on tensors. It can stand where skorch expects an optimiser, but
    needs the rows instead of a closure.
    """

    def __init__(
        self, params: Iterable[Any] = (), lr: float = 1.0, *, tol: float, noise: float
    ) -> None:
        self.tol = tol
        self.variances: Any = None
        self.noise = noise
        self.slope_weight = FIRST_SLOPE_WEIGHT
        self.evidence: list[float] = []

    def state_dict(self) -> dict[str, Any]:
        # Plain numbers can be read back from a checkpoint without trusting its code.
        variances = None if self.variances is None else self.variances.tolist()
        state = {"variances": variances, "noise": self.noise}
        is_learned = self.slope_weight != FIRST_SLOPE_WEIGHT
        return state | {"slope_weight": self.slope_weight} if is_learned else state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        variances = state["variances"]
        self.variances = None if variances is None else np.asarray(variances)
        self.noise = state["noise"]
        self.slope_weight = state.get("slope_weight", FIRST_SLOPE_WEIGHT)

    def start(
        self,
        layers: list[Any],
        architecture: Architecture,
        X: Any,
        y: Any,
        weights: Any,
        measurements: Measurements | None = None,
    ) -> None:
        """Take up a training set; with priors in hand, this is a warm start.

        ``measurements`` list the same values, and then derivatives, whose noise is learned apart.
        """
        self.architecture = architecture
        self.shapes = [tuple(layer.shape) for layer in layers]
        self.X, self.y, self.theta = X, y.reshape(-1), flatten(layers)
        self.row_scale = repeat_rows(weights**0.5, y.shape[1])
        self.measurements, self.n_values = measurements, len(self.y)
        if measurements is not None:
            self.y, self.row_scale = measurements.targets, measurements.row_scale(self.slope_weight)
        groups, start = architecture.prior_groups(layers)
        self.same_group = like(groups[:, None] == groups, X)
        self.residual = self._residual(self.theta)
        self.damping, self.n_steps, self.converged = 1.0, 0, False
        self.evidence = []
        if self.variances is None:
            self.variances, self.first_update = start, FIRST_UPDATE
            return
        # New rows may need an input that was pruned, or explain what passed for noise.
        self.variances = like(self.variances, X).clip(min=REOPENED_PRIOR * start)
        self.noise = max(self.noise, float((self.residual**2).mean())) / 10
        self.first_update = 2 * UPDATE_EVERY

    @property
    def layers(self) -> list[Any]:
        return unflatten(self.theta, self.shapes)

    @property
    def log_evidence(self) -> float:
        """The latest log evidence a row. Of two fits to the same rows, prefer the higher."""
        return self.evidence[-1] if self.evidence else -math.inf

    def step(self) -> Any:
        """Take one step, and return the weighted mean squared residual."""
        tangent = self.architecture.jacobian(self.layers, self.X, self.row_scale, self.measurements)
        system = ridge_system(tangent, by_layer(self.variances, self.layers))
        self.floor = NOISE_FLOOR * float(system.matrix.diagonal().sum()) / len(self.y)
        self.noise = max(self.noise, self.floor)
        self._descend(system)
        self.n_steps += 1
        if self.n_steps >= self.first_update and self.n_steps % UPDATE_EVERY == 0:
            self._update_priors(system)
        return (self.residual**2).mean()

    def predictions(self) -> Any:
        fitted = self.y - self.residual / self.row_scale
        return fitted[: self.n_values].reshape(len(self.X), -1)

    def _residual(self, theta: Any) -> Any:
        layers = unflatten(theta, self.shapes)
        if self.measurements is None:
            outputs = self.architecture.forward(layers, self.X)
        else:
            outputs = self.architecture.measured(layers, self.X, self.measurements)
        return (self.y - outputs.reshape(-1)) * self.row_scale

    def _objective(self, theta: Any, residual: Any, prior: Any) -> float:
        return float(residual @ residual) / self.noise + float(theta @ (theta / prior))

    def _descend(self, system: "DualSystem") -> None:
        current = self._objective(self.theta, self.residual, system.prior)
        linear_part = system.tangent.times(self.theta)
        for attempt in range(12):
            if (factor := cholesky(system.matrix, self.noise * (1 + self.damping))) is not None:
                value, theta, residual = self._try_step(system, factor, linear_part)
                if value < current:
                    self.theta, self.residual = theta, residual
                    self.damping = max(self.damping / 3, 1e-3) if attempt == 0 else self.damping
                    return
            self.damping = min(self.damping * 3 * 2**attempt, 1e16)
        self.damping = 1.0

    def _try_step(
        self, system: "DualSystem", factor: Any, linear_part: Any
    ) -> tuple[float, Any, Any]:
        """Take the damped step, then bend it until the outputs move as the linear model said.

        The first correction is geodesic acceleration. All of them reuse the factorisation.
        """
        shrink = 1 / (1 + self.damping)
        step = system.solve(factor, self.residual + shrink * linear_part) - shrink * self.theta
        theta = self.theta + step
        residual = self._residual(theta)
        best = self._objective(theta, residual, system.prior), theta, residual
        bend = 0.0
        for _ in range(CORRECTIONS):
            curvature = residual - self.residual + system.tangent.times(step + bend)
            bend = system.solve(factor, curvature)
            theta = self.theta + step + bend
            residual = self._residual(theta)
            value = self._objective(theta, residual, system.prior)
            if not value < best[0]:
                break
            best = value, theta, residual
        return best

    def _update_priors(self, system: "DualSystem") -> None:
        factor = sure_cholesky(system.matrix, self.noise)
        determined, left_over = system.determined(factor, self.noise)
        self._track_evidence(system, factor)
        squares = flatten([(layer**2).sum(1) for layer in self.layers])
        same_group, old = self.same_group, self.variances
        new = (same_group @ squares + 0.1 * old) / ((same_group @ determined).clip(min=0) + 0.1)
        self.variances = new.clip(old / 2, old * 2).clip(min=PRIOR_FLOOR)
        last_layer = slice(-self.shapes[-1][0], None)
        self.variances[last_layer] = self.variances[last_layer].clip(max=LAST_PRIOR_CAP)
        if self.measurements is None:
            self.noise = self._noise_of(self.residual, left_over)
            return
        in_values = system.left_over(self.noise, self.n_values)
        of_values = self._noise_of(self.residual[: self.n_values], in_values)
        of_slopes = self._noise_of(self.residual[self.n_values :], left_over - in_values)
        slope_noise, (least, most) = of_slopes / self.slope_weight, SLOPE_WEIGHT_RANGE
        self.noise = max(of_values, least * slope_noise)
        self.slope_weight = min(self.noise / slope_noise, most)
        self.row_scale = self.measurements.row_scale(self.slope_weight)
        self.residual = self._residual(self.theta)

    def _noise_of(self, residual: Any, left_over: float) -> float:
        noise = float(residual @ residual) / max(left_over, 1e-12)
        return max(min(max(noise, self.noise / 3), self.noise * 3), self.floor)

    def _track_evidence(self, system: "DualSystem", factor: Any) -> None:
        """Stop once the log evidence a row has stalled; it tracks the log of the test error."""
        n_rows = len(self.y)
        volume = 2 * float(namespace(factor).log(factor.diagonal()).sum())
        volume += (n_rows - len(factor)) * math.log(self.noise)
        volume -= (n_rows - self.n_values) * math.log(self.slope_weight)
        misfit = self._objective(self.theta, self.residual, system.prior)
        self.evidence.append(-(volume + misfit) / (2 * n_rows))
        earlier, recent = self.evidence[:-PATIENCE], self.evidence[-PATIENCE:]
        self.converged = bool(earlier) and max(recent) < max(earlier) + self.tol


# The ridge problem inside a step, in its dual and its primal form


class DualSystem:
    """Works with J S J', which is the smaller matrix while rows are fewer than parameters."""

    def __init__(self, tangent: Jacobian, variances: Sequence[Any]) -> None:
        self.tangent, self.variances = tangent, variances
        pairs = zip(variances, tangent.shapes, strict=True)
        self.prior = flatten([repeat_rows(variance, shape[1]) for variance, shape in pairs])
        self.matrix = self._matrix()

    def _matrix(self) -> Any:
        return self.tangent.gram(self.variances)

    def solve(self, factor: Any, target: Any) -> Any:
        """Compute S J' (J S J' + shift)^-1 target, given the factor of ``matrix + shift``."""
        return self.prior * self.tangent.transpose_times(solve(factor, target))

    def determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        """Count the parameters that the data fix in each layer row, and the rows left over."""
        self.precision = inverse(factor)
        counts = self.tangent.determined(self.precision, self.variances)
        return counts, shift * float(self.precision.diagonal().sum())

    def left_over(self, shift: float, n_first: int) -> float:
        """Count those left over among the first rows, after `determined`."""
        return shift * float(self.precision.diagonal()[:n_first].sum())


class PrimalSystem(DualSystem):
    """Works with S^(1/2) J' J S^(1/2), which has a row a parameter."""

    def _matrix(self) -> Any:
        return self.tangent.normal_matrix(self.variances)

    def solve(self, factor: Any, target: Any) -> Any:
        root = self.prior**0.5
        return root * solve(factor, root * self.tangent.transpose_times(target))

    def determined(self, factor: Any, shift: float) -> tuple[Any, float]:
        self.root = whitener(factor)  # of the precision, of which only the diagonal is needed
        each = 1 - shift * namespace(factor).einsum("ij,ij->j", self.root, self.root)
        counts = flatten([layer.sum(1) for layer in unflatten(each, self.tangent.shapes)])
        return counts, self.tangent.n_rows - float(each.sum())

    def left_over(self, shift: float, n_first: int) -> float:
        leverage = 0.0
        for start in range(0, n_first, BLOCK_ROWS):
            block = slice(start, min(start + BLOCK_ROWS, n_first))
            rows = self.tangent.features(self.variances, block)
            leverage += float(((rows @ self.root.T) ** 2).sum())
        return n_first - leverage


def ridge_system(tangent: Jacobian, variances: Sequence[Any]) -> DualSystem:
    n_parameters = sum(n_rows * n_columns for n_rows, n_columns in tangent.shapes)
    form = DualSystem if tangent.n_rows <= n_parameters else PrimalSystem
    return form(tangent, variances)
