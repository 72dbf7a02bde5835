"""Drawing hyperparameters from their posterior, by microcanonical Langevin dynamics.

The method is that of Robnik, De Luca, Silverstein and Seljak (2023), with the turning rule of Ver
Steeg and Galstyan (2021). The walker's speed is constant, so a steep slope cannot fling it away.
There is no Metropolis test, so the draws are approximate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.norms import TINY
from .._core.typing import Array
from ._loss import Loss

# The length of a step, in posterior standard deviations of each hyperparameter.
SHORTEST_STEP = 1e-3
FIRST_STEP = 0.1
LONGEST_STEP = 0.8
# The length is tuned, at this rate, until a step's squared energy error is about this large.
TUNING_RATE = 0.03
SQUARED_ENERGY_ERROR = 0.3
# A step with a larger energy error than this is taken back.
DIVERGENCE = 3.0
# The stiffness is an average over so many steps. One step can raise it by half at most.
MEMORY = 50
# The share of its heading that the walker forgets over a unit of distance.
FRICTION = 0.2


@dataclass(frozen=True)
class Walker:
    """Where a chain stands, and what it has learned of the posterior's shape."""

    position: Array  # in standard scores under the prior
    stiffness: Array  # each entry's mean squared slope, which estimates its curvature
    step: float

    @classmethod
    def at(cls, position: Array) -> "Walker":
        return cls(position, np.full(len(position), 3.0), FIRST_STEP)


def sample_by_langevin(
    loss: Loss, walker: Walker, n_steps: int, rng: np.random.Generator
) -> tuple[Array, Walker]:
    """Return ``theta`` after each step, and the walker to go on from. The prior must be normal."""
    prior = loss.prior

    def value_and_gradient(scores: Array) -> tuple[float, Array]:
        at = loss.evaluate(prior.mean + prior.std * scores)
        if at is None:
            return np.inf, scores
        return at.value, prior.std * loss.differentiate(at)

    path, walker = walk(value_and_gradient, walker, n_steps, rng)
    return prior.mean + prior.std * np.array(path), walker


def walk(
    loss_of: Callable[[Array], tuple[float, Array]],
    walker: Walker,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[list[Array], Walker]:
    """Return the position after each step, and the walker to go on from.

    ``loss_of`` gives the negative log density and its gradient.
    """
    position = walker.position
    stiffness = walker.stiffness
    step = walker.step
    loss, slope = loss_of(position)
    root_size = math.sqrt(len(position))
    heading = _unit(rng.standard_normal(len(position)))
    path = []
    for jolt in rng.standard_normal((n_steps, len(position))) / root_size:
        # Stiff directions get shorter steps. None is wider than the prior.
        squared_slope = np.minimum(slope**2, MEMORY / 2 * stiffness)
        stiffness = stiffness + (squared_slope - stiffness) / MEMORY
        scales = np.maximum(stiffness, 1) ** -0.5

        # One leapfrog step: turn, move, and turn again.
        distance = step * root_size
        midway, first_gain = _turn(heading, -scales * slope, distance / 2)
        trial = position + distance * scales * midway
        trial_loss, trial_slope = loss_of(trial)
        onward, second_gain = _turn(midway, -scales * trial_slope, distance / 2)
        energy_error = trial_loss - loss + first_gain + second_gain

        if energy_error < DIVERGENCE:
            position = trial
            loss = trial_loss
            slope = trial_slope
            step = _retune(step, min(energy_error**2 / SQUARED_ENERGY_ERROR - 1, DIVERGENCE))
            heading = _unit(onward + math.sqrt(math.expm1(2 * FRICTION * step)) * jolt)
        else:
            # Head back and to one side, with the largest cut in the step.
            step = _retune(step, DIVERGENCE)
            heading = _unit(jolt - heading / 2)
        path.append(position)
    return path, Walker(position, stiffness, step)


def _retune(step: float, excess_error: float) -> float:
    return min(max(step * math.exp(-TUNING_RATE * excess_error), SHORTEST_STEP), LONGEST_STEP)


def _turn(heading: Array, force: Array, distance: float) -> tuple[Array, float]:
    """Turn a unit vector towards the force over a distance; also return the energy gained.

    With δ = distance |force| / (dimension - 1) and c the cosine between the two, the new heading is
    along heading + (sinh δ + c (cosh δ - 1)) force / |force|. The energy gained is
    (dimension - 1) log(cosh δ + c sinh δ). Both are written with exp(-δ), which cannot overflow.
    """
    freedom = len(heading) - 1
    strength = math.sqrt(force @ force) + TINY
    delta = distance * strength / freedom
    cosine = heading @ force / strength
    decay = math.exp(-delta)
    pull = (1 - decay) * (1 + decay + cosine * (1 - decay))
    turned = pull / strength * force + 2 * decay * heading
    stretch = max((1 + cosine + (1 - cosine) * decay**2) / 2, TINY)
    return _unit(turned), freedom * (delta + math.log(stretch))


def _unit(vector: Array) -> Array:
    return vector / (math.sqrt(vector @ vector) + TINY)
