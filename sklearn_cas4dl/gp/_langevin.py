"""Drawing a kernel's parameters from their posterior, by microcanonical Langevin dynamics.

The method is that of Robnik, De Luca, Silverstein and Seljak (2023), with the turning rule of Ver
Steeg and Galstyan (2021). The walker's speed is constant, so a steep slope cannot fling it away.
There is no Metropolis test, so the draws are approximate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array

# Steps of each parameter, in its posterior standard deviations.
SHORTEST_STEP, FIRST_STEP, LONGEST_STEP = 1e-3, 0.1, 0.8
FIRST_STIFFNESS = 3.0
MEMORY = 50  # steps over which the stiffness is averaged
MOST_STIFFENING = 25.0  # that one step may report
SQUARED_ENERGY_ERROR = 0.3  # of one step, which its length is tuned to
TUNING_RATE = 0.03
DIVERGENCE = 3.0  # an energy error at which the step is taken back
FRICTION = 0.2  # the share of its heading that the walker forgets over a unit of distance


@dataclass(frozen=True)
class Walker:
    """Where a chain stands, and what it has learned of the posterior's shape."""

    position: Array
    stiffness: Array  # each parameter's mean squared slope, which estimates its curvature
    step: float

    @classmethod
    def at(cls, position: Array) -> "Walker":
        return cls(position, np.full(len(position), FIRST_STIFFNESS), FIRST_STEP)


def walk(
    loss_of: Callable[[Array], tuple[float, Array]],
    walker: Walker,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[list[Array], Walker]:
    """Return the position after each step, and the walker to go on from.

    ``loss_of`` gives the negative log density and its gradient. The prior is standard normal.
    """
    position, stiffness, step = walker.position, walker.stiffness, walker.step
    loss, slope = loss_of(position)
    root_size, path = math.sqrt(len(position)), []
    heading = _unit(rng.standard_normal(len(position)))
    for jolt in rng.standard_normal((n_steps, len(position))) / root_size:
        felt = np.minimum(slope**2, MOST_STIFFENING * stiffness)
        stiffness = stiffness + (felt - stiffness) / MEMORY
        scales, distance = np.maximum(stiffness, 1) ** -0.5, step * root_size

        midway, first_gain = _turned(heading, -scales * slope, distance / 2)
        trial = position + distance * scales * midway
        trial_loss, trial_slope = loss_of(trial)
        onward, second_gain = _turned(midway, -scales * trial_slope, distance / 2)
        error = trial_loss - loss + first_gain + second_gain

        if error < DIVERGENCE:
            position, loss, slope = trial, trial_loss, trial_slope
            excess = min(error**2 / SQUARED_ENERGY_ERROR, 4.0) - 1
            step = min(max(step * math.exp(-TUNING_RATE * excess), SHORTEST_STEP), LONGEST_STEP)
            heading = _unit(onward + math.sqrt(math.expm1(2 * FRICTION * step)) * jolt)
        else:
            step = max(0.9 * step, SHORTEST_STEP)
            heading = _unit(jolt - 0.6 * heading)  # back, and to one side
        path.append(position)
    return path, Walker(position, stiffness, step)


def _turned(heading: Array, force: Array, distance: float) -> tuple[Array, float]:
    """Turn a unit vector towards the force over a distance; also return the energy gained."""
    freedom, strength = len(heading) - 1, math.sqrt(force @ force) + 1e-300
    rapidity, cosine = distance * strength / freedom, heading @ force / strength
    decay = math.exp(-rapidity)
    pull = (1 - decay) * (1 + decay + cosine * (1 - decay))
    stretch = max((1 + cosine + (1 - cosine) * decay**2) / 2, 1e-300)
    turned = pull / strength * force + 2 * decay * heading
    return _unit(turned), freedom * (rapidity + math.log(stretch))


def _unit(vector: Array) -> Array:
    return vector / (math.sqrt(vector @ vector) + 1e-300)
