"""Levenberg-Marquardt steps, with the priors and the noise tuned by the evidence.

References
----------
MacKay (1992), "A practical Bayesian framework for backpropagation networks".
Transtrum and Sethna (2012), "Improvements to the Levenberg-Marquardt algorithm for nonlinear
least-squares minimization".
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._core.linalg import cholesky, like, namespace, sure_cholesky
from ._architecture import Architecture
from ._jacobian import flatten, repeat_rows, split_by_layer, sum_by_layer_row, unflatten
from ._measurements import Measurements
from ._ridge import RidgeSystem, ridge_system

# A step raises its damping up to this many times before it gives up.
MOST_ATTEMPTS = 12
LEAST_DAMPING = 1e-3
MOST_DAMPING = 1e16
# A step is corrected for the network's curvature up to this many times.
CORRECTIONS = 3

# The priors and the noise are updated once in this many steps.
UPDATE_EVERY = 3
# A random network says nothing about the priors, so they wait for this many steps.
FIRST_UPDATE = 8
# Training has converged if this many updates raise the log evidence a row by less than tol.
PATIENCE = 5

# The least noise, over the mean of the tangent kernel's diagonal. Float64 resolves no less.
NOISE_FLOOR = 1e-15
# The least prior variance. It keeps pruned weights clear of denormal numbers, which are slow.
PRIOR_FLOOR = 1e-14
# In an update, a group's old variance counts as this many well-determined weights.
PRIOR_INERTIA = 0.1
# Small hidden weights and large last ones give nearly the same function. Without this cap on the
# last layer's variance, the priors drift that way without end, and the fit gets worse.
LAST_PRIOR_CAP = 30.0

# A warm start raises each prior variance to this share of its first value at least.
REOPENED_PRIOR = 1e-4
# It also divides the noise by this much.
REOPENED_NOISE_DIVISOR = 10

# The slope weight is the values' noise variance over that of the derivatives.
FIRST_SLOPE_WEIGHT = 0.1
LEAST_SLOPE_WEIGHT = 1e-3
MOST_SLOPE_WEIGHT = 1e3


class TrialStep(NamedTuple):
    """Weights that a step has tried, with their weighted residuals and their objective."""

    theta: Any
    residual: Any
    objective: float


class GaussNewton:
    """Fit a network by minimising ``|r|^2 / noise + theta' S^-1 theta``, in float64.

    Here theta, of shape (n_weights,), holds the weights, and r, of shape (n_rows,), the weighted
    residuals. S is the diagonal matrix of the weights' prior variances. The minimum is the most
    probable network under Gaussian noise and that prior.

    Prefer this solver wherever it is affordable: it is by far the most accurate, and it tunes S and
    the noise itself. A step factors a matrix whose side is the lesser of n_rows and n_weights.

    Call `start`, and then `step` until ``converged``. It works on NumPy arrays or on tensors. It
    takes and ignores ``params`` and ``lr``, so that it can stand where skorch expects an optimiser.
    """

    def __init__(
        self, params: Iterable[Any] = (), lr: float = 1.0, *, tol: float, noise: float
    ) -> None:
        self.tol = tol
        self.noise = noise
        self.variances: Any = None  # the prior variance of each row of each layer
        self.slope_weight = FIRST_SLOPE_WEIGHT
        self.evidence: list[float] = []  # the log evidence a row, at each update

    def state_dict(self) -> dict[str, Any]:
        """Return what a warm start needs, as plain numbers: reading them back runs no code."""
        state: dict[str, Any] = {"variances": None, "noise": self.noise}
        if self.variances is not None:
            state["variances"] = self.variances.tolist()
        if self.slope_weight != FIRST_SLOPE_WEIGHT:
            state["slope_weight"] = self.slope_weight
        return state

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
        """Take up a training set. If ``variances`` are in hand, this is a warm start.

        ``X`` has shape (n_points, n_features), ``y`` (n_points, n_outputs) and ``weights``
        (n_points,). ``measurements`` list the same values, and then derivatives.
        """
        self.architecture = architecture
        self.shapes = [tuple(layer.shape) for layer in layers]
        self.theta = flatten(layers)

        self.X = X
        self.measurements = measurements
        self.n_values = math.prod(y.shape)
        if measurements is None:
            self.targets = y.reshape(-1)
            self.row_scale = repeat_rows(weights**0.5, y.shape[1])
        else:
            self.targets = measurements.targets
            self.row_scale = measurements.row_scale(self.slope_weight)
        self.residual = self._compute_residual(self.theta)

        self.damping = 1.0
        self.n_steps = 0
        self.converged = False
        self.evidence = []

        groups, first_variances = architecture.prior_groups(layers)
        self.same_group = like(groups[:, None] == groups, X)
        if self.variances is None:
            self.variances = first_variances
            self.first_update = FIRST_UPDATE
        else:
            self._reopen_priors(first_variances)
            self.first_update = 2 * UPDATE_EVERY

    def step(self) -> Any:
        """Take one step, and return the weighted mean squared residual."""
        layers = self.layers
        jacobian = self.architecture.jacobian(layers, self.X, self.row_scale, self.measurements)
        system = ridge_system(jacobian, split_by_layer(self.variances, layers))
        self.least_noise = NOISE_FLOOR * float(system.matrix.diagonal().sum()) / jacobian.n_rows
        self.noise = max(self.noise, self.least_noise)

        self._descend(system)
        self.n_steps += 1

        if self.n_steps >= self.first_update and self.n_steps % UPDATE_EVERY == 0:
            factor = sure_cholesky(system.matrix, self.noise)
            determined, residual_dof = system.count_determined(factor, self.noise)
            self._record_evidence(system, factor)
            self._update_priors(determined)
            self._update_noise(system, residual_dof)
        return (self.residual**2).mean()

    @property
    def layers(self) -> list[Any]:
        return unflatten(self.theta, self.shapes)

    @property
    def fitted_values(self) -> Any:
        """The network at the training points, of shape (n_points, n_outputs)."""
        fitted = self.targets - self.residual / self.row_scale
        return fitted[: self.n_values].reshape(len(self.X), -1)

    @property
    def log_evidence(self) -> float:
        """The latest log evidence a row. Of two fits to the same rows, prefer the higher."""
        return self.evidence[-1] if self.evidence else -math.inf

    # The step

    def _descend(self, system: RidgeSystem) -> None:
        """Raise the damping until a step lowers the objective, and take that step."""
        current = self._compute_objective(self.theta, self.residual, system.prior)
        linear_part = system.jacobian.times(self.theta)
        for attempt in range(MOST_ATTEMPTS):
            factor = cholesky(system.matrix, self.noise * (1 + self.damping))
            if factor is not None:
                trial = self._try_step(system, factor, linear_part)
                if trial.objective < current:
                    self.theta = trial.theta
                    self.residual = trial.residual
                    if attempt == 0:
                        self.damping = max(self.damping / 3, LEAST_DAMPING)
                    return
            self.damping = min(self.damping * 3 * 2**attempt, MOST_DAMPING)
        # No step helps under these priors. The next ones may differ, so the damping starts anew.
        self.damping = 1.0

    def _try_step(self, system: RidgeSystem, factor: Any, linear_part: Any) -> TrialStep:
        """Take the damped step, then bend it until the outputs move as the linear model said.

        With the Jacobian J and c = 1 / (1 + damping), the step solves

            (J' J / noise + S^-1 / c) step = J' r / noise - S^-1 theta.

        So step + c theta is the ridge regression of r + c J theta, with the shift noise / c.
        ``linear_part`` is J theta.

        Each correction is the ridge regression of what the linear model missed, and reuses the
        factorisation. The first is the geodesic acceleration of Transtrum and Sethna.
        """
        c = 1 / (1 + self.damping)
        step = system.solve(factor, self.residual + c * linear_part) - c * self.theta
        best = self._evaluate(self.theta + step, system.prior)

        correction = 0.0
        for _ in range(CORRECTIONS):
            missed = best.residual - self.residual + system.jacobian.times(step + correction)
            correction = system.solve(factor, missed)
            corrected = self._evaluate(self.theta + step + correction, system.prior)
            if not corrected.objective < best.objective:
                break
            best = corrected
        return best

    def _evaluate(self, theta: Any, prior: Any) -> TrialStep:
        residual = self._compute_residual(theta)
        return TrialStep(theta, residual, self._compute_objective(theta, residual, prior))

    def _compute_residual(self, theta: Any) -> Any:
        layers = unflatten(theta, self.shapes)
        if self.measurements is None:
            outputs = self.architecture.forward(layers, self.X)
        else:
            outputs = self.architecture.measure(layers, self.X, self.measurements)
        return (self.targets - outputs.reshape(-1)) * self.row_scale

    def _compute_objective(self, theta: Any, residual: Any, prior: Any) -> float:
        return float(residual @ residual) / self.noise + float(theta @ (theta / prior))

    # The evidence

    def _record_evidence(self, system: RidgeSystem, factor: Any) -> None:
        """Note the log evidence a row, and whether it has stalled.

        By Laplace's approximation, and up to a constant,

            log evidence = -(log det(J S J' + noise I) + objective) / 2.

        Divided by the number of rows, it follows minus the logarithm of the test error.
        """
        n_rows = len(self.targets)
        log_det = 2 * float(namespace(factor).log(factor.diagonal()).sum())
        # The primal matrix lacks the dual's eigenvalues that are noise alone.
        log_det += (n_rows - len(factor)) * math.log(self.noise)
        # Scaling the derivatives' rows has changed their density.
        log_det -= (n_rows - self.n_values) * math.log(self.slope_weight)
        objective = self._compute_objective(self.theta, self.residual, system.prior)
        self.evidence.append(-(log_det + objective) / (2 * n_rows))

        earlier = self.evidence[:-PATIENCE]
        recent = self.evidence[-PATIENCE:]
        self.converged = bool(earlier) and max(recent) < max(earlier) + self.tol

    def _update_priors(self, determined: Any) -> None:
        """Move each group's variance towards |theta_group|^2 / gamma_group (MacKay).

        Gamma counts the group's weights that the data determine. The linearisation holds only
        nearby, so a variance at most doubles or halves.
        """
        old = self.variances
        squares = self.same_group @ sum_by_layer_row(self.theta**2, self.shapes)
        gamma = (self.same_group @ determined).clip(min=0)
        new = (squares + PRIOR_INERTIA * old) / (gamma + PRIOR_INERTIA)
        new = new.clip(old / 2, old * 2).clip(min=PRIOR_FLOOR)

        last_layer = slice(-self.shapes[-1][0], None)
        new[last_layer] = new[last_layer].clip(max=LAST_PRIOR_CAP)
        self.variances = new

    def _update_noise(self, system: RidgeSystem, residual_dof: float) -> None:
        """Estimate the values' noise, and apart from it that of any derivatives."""
        if self.measurements is None:
            self.noise = self._estimate_noise(self.residual, residual_dof)
            return
        value_dof = system.count_residual_dof(self.noise, self.n_values)
        slope_dof = residual_dof - value_dof
        value_noise = self._estimate_noise(self.residual[: self.n_values], value_dof)
        scaled_slope_noise = self._estimate_noise(self.residual[self.n_values :], slope_dof)
        slope_noise = scaled_slope_noise / self.slope_weight

        self.noise = max(value_noise, LEAST_SLOPE_WEIGHT * slope_noise)
        self.slope_weight = min(self.noise / slope_noise, MOST_SLOPE_WEIGHT)
        self.row_scale = self.measurements.row_scale(self.slope_weight)
        self.residual = self._compute_residual(self.theta)

    def _estimate_noise(self, residual: Any, dof: float) -> float:
        """Return |r|^2 / dof (MacKay), kept within a factor of 3 of the present noise."""
        estimate = float(residual @ residual) / max(dof, 1e-12)
        nearby = min(max(estimate, self.noise / 3), self.noise * 3)
        return max(nearby, self.least_noise)

    def _reopen_priors(self, first_variances: Any) -> None:
        """New rows may need an input that was pruned, or explain what passed for noise."""
        variances = like(self.variances, self.X)
        self.variances = variances.clip(min=REOPENED_PRIOR * first_variances)
        mean_square = float((self.residual**2).mean())
        self.noise = max(self.noise, mean_square) / REOPENED_NOISE_DIVISOR
