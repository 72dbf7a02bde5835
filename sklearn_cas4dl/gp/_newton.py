"""Tuning by damped Newton steps, with the average information for the curvature.

It takes far fewer factorisations than L-BFGS, and needs no line search where rounding makes the
likelihood rough. It suits one column of values, and an embedding in which each entry of a
hyperparameter moves one coordinate. The curvature is that of Gilmour, Thompson and Cullis (1995).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from .._core.linalg import solve, sure_cholesky
from .._core.typing import Array
from ._grams import ProductGram
from ._loss import Evaluation, Loss

# A step that fails is tried again up to so many times, each with twice that much more damping.
N_TRIALS = 4
# No hyperparameter moves by more than 1 in a step, but for the log nugget, which has far to go.
NUGGET_STEP = 4.0
# The search ends when a step gains less than this, plus a hundredth of it for each run.
LEAST_GAIN = 0.05
# The step of the finite differences by which the curvature sees the embedding move.
NUDGE = 1e-6
# A system over so many hyperparameters is cheap, however few the runs are.
MOST_SOLVED_WHOLE = 512


def minimize_by_newton(loss: Loss, start: Array, n_steps: int) -> tuple[Array, float]:
    """Return the best ``theta`` and its loss. Its last entry must be the log nugget."""
    best = _evaluate(loss, start)
    least_gain = LEAST_GAIN * (1 + len(loss.targets) / 100)
    damping = 1.0
    for _ in range(n_steps):
        gradient = loss.differentiate(best)
        curvature = _curvature_at(loss, best)
        is_at_bound = best.theta[-1] <= loss.prior.bounds[-1, 0]
        if is_at_bound and gradient[-1] > 0:
            gradient[-1] = 0
            curvature.uncouple_last()

        for _ in range(N_TRIALS):
            trial = _evaluate(loss, best.theta + _step(gradient, curvature, damping))
            if trial.value < best.value:
                break
            damping = N_TRIALS * max(2 * damping, 1.0)
        else:
            break

        gain = best.value - trial.value
        best = trial
        damping /= 3
        if gain < least_gain:
            break
    return best.theta, best.value


@dataclass
class WholeCurvature:
    """The curvature as a matrix over the hyperparameters."""

    matrix: Array

    def uncouple_last(self) -> None:
        self.matrix[-1, :-1] = 0
        self.matrix[:-1, -1] = 0

    def solve(self, target: Array, damping: float) -> Array:
        return np.linalg.solve(self.matrix + damping * np.eye(len(target)), target)


@dataclass
class LowRankCurvature:
    """The curvature as Rᵀ R + diag(precision), for a ``root`` R with a row for each run."""

    root: Array
    precision: Array

    def uncouple_last(self) -> None:
        self.root[:, -1] = 0

    def solve(self, target: Array, damping: float) -> Array:
        """By Woodbury's identity, (Rᵀ R + D)⁻¹ = D⁻¹ - D⁻¹ Rᵀ (R D⁻¹ Rᵀ + I)⁻¹ R D⁻¹."""
        diagonal = self.precision + damping
        scaled = self.root / diagonal
        factor = sure_cholesky(scaled @ self.root.T, 1.0)
        return target / diagonal - solve(factor, scaled @ target) @ scaled


Curvature = WholeCurvature | LowRankCurvature


def _curvature_at(loss: Loss, at: Evaluation) -> Curvature:
    """Add the prior's curvature to the likelihood's, in the form that is cheaper to solve with."""
    precision = loss.prior.precision
    if len(precision) <= max(len(loss.targets), MOST_SOLVED_WHOLE):
        return WholeCurvature(average_information(loss, at) + np.diag(precision))
    return LowRankCurvature(information_root(loss, at), precision)


def _step(gradient: Array, curvature: Curvature, damping: float) -> Array:
    step = np.nan_to_num(curvature.solve(-gradient, damping))
    if step[-1] < 0:
        # The average information overrates the nugget's curvature on the way down.
        step[-1] *= 2
    return step / max(1.0, np.abs(step[:-1]).max(), abs(step[-1]) / NUGGET_STEP)


def _evaluate(loss: Loss, theta: Array) -> Evaluation:
    """Keep within the bounds, and raise the nugget as far as the factorisation needs."""
    theta = theta.clip(*loss.prior.bounds.T)
    while theta[-1] <= loss.prior.bounds[-1, 1]:
        at = loss.evaluate(theta)
        if at is not None:
            return at
        theta[-1] += 1
    raise FloatingPointError("A kernel matrix is not finite; look for huge inputs.")


def average_information(loss: Loss, at: Evaluation) -> Array:
    """Approximate the likelihood's Hessian by (Vᵀ C⁻¹ V - w wᵀ / (N a)) / (2 a).

    V has the column (∂C/∂θ) alpha for each hyperparameter. The term with w = Vᵀ alpha allows for
    the amplitude a, which follows the others.
    """
    likelihood = at.likelihood
    alpha = likelihood.alpha[:, 0]
    amplitude = likelihood.amplitudes[0]
    V = _covariance_changes(loss, at, alpha)
    w = alpha @ V
    through_amplitude = np.outer(w, w) / (len(V) * amplitude)
    return (V.T @ (likelihood.precision @ V) - through_amplitude) / (2 * amplitude)


def information_root(loss: Loss, at: Evaluation) -> Array:
    """Return R, of shape (runs, hyperparameters), for which Rᵀ R is the `average_information`.

    With C = L Lᵀ, it is L⁻¹ V less its projection on the unit vector along Lᵀ alpha, over √(2 a).
    """
    likelihood = at.likelihood
    alpha = likelihood.alpha[:, 0]
    amplitude = likelihood.amplitudes[0]
    root = solve_triangular(likelihood.factor, _covariance_changes(loss, at, alpha), lower=True)
    along_amplitude = alpha @ likelihood.factor / np.sqrt(len(alpha) * amplitude)
    root -= np.outer(along_amplitude, along_amplitude @ root)
    return root / np.sqrt(2 * amplitude)


def _covariance_changes(loss: Loss, at: Evaluation, alpha: Array) -> Array:
    """Return (∂C/∂θ) alpha, in shape (runs, hyperparameters)."""
    places = loss.prior.places
    changes = np.empty((len(alpha), len(at.theta)))
    for name, term in at.noise.items():
        changes[:, places[name]] = (term * alpha)[:, None]
    if isinstance(at.gram, ProductGram):
        changes[:, places["logit_share"]] = at.gram.along_shares(lambda change: change @ alpha).T

    names = [name for name in places if name not in (*at.noise, "logit_share")]
    moves = np.stack([_moves(loss, at, name) for name in names], axis=1)
    U = at.embedded.values
    along_moves = np.empty_like(moves)
    for columns, slope in at.gram.slopes:
        along_moves[..., columns] = _along(slope, U[:, columns], moves[..., columns], alpha)
    for k, name in enumerate(names):
        changes[:, places[name]] = along_moves[:, k]
    return changes


def _moves(loss: Loss, at: Evaluation, name: str) -> Array:
    """Return how each coordinate of each run moves with its own entry of a hyperparameter."""
    nudged = at.theta.copy()
    nudged[loss.prior.places[name]] += NUDGE
    moved, _ = loss.family.embedding.trace(loss.prior.unpack(nudged), loss.points)
    return (moved.values - at.embedded.values) / NUDGE


def _along(slope: Array, U: Array, moves: Array, alpha: Array) -> Array:
    """Return Σ_k S[i, k] (u[k] - u[i]) (move[i] - move[k]) alpha[k], in the shape of ``moves``.

    That is (runs, ways of moving, coordinates). The sum expands into one matrix product.
    """
    U = (U - U.mean(axis=0))[:, None]
    weighted = np.concatenate([np.ones_like(U), moves], axis=1) * alpha[:, None, None]
    both = np.concatenate([weighted * U, weighted], axis=1)
    summed = (slope @ both.reshape(len(U), -1)).reshape(both.shape)
    with_u, without_u = np.split(summed, 2, axis=1)
    over_gaps = with_u - without_u * U
    return moves * over_gaps[:, :1] - over_gaps[:, 1:]
