"""The standard process: a length scale for each input, at the likeliest hyperparameters."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .._core.typing import Array
from ._embeddings import Embedding, InputWarp, InSeries, Scale
from ._family import Family
from ._hyperparameters import Hyperparameter, Prior
from ._kernels import Kernel
from ._loss import Loss
from ._newton import minimize_by_newton
from ._observations import Observations
from ._process import Trained

TUNING_RUNS = 512
# Up to so many runs, a fresh start is cheap and the likelihood has more local optima.
RESTART_RUNS = 160
WARM_STEPS = 8
FRESH_STEPS = 20
# Fresh starts, as a length scale and a nugget: one for smooth functions and one for rough ones.
SMOOTH_START = (1.0, 1e-4)
ROUGH_START = (0.4, 1e-2)
LOG_NUGGET = Hyperparameter.logarithm(1.0, least=2e-15, most=1e3)


@dataclass(frozen=True)
class StandardProcess:
    """A choice of `Kernel`, and of whether the inputs first go through an `InputWarp`."""

    profile: str
    product: bool = False
    warped: bool = False

    def family(self, n_inputs: int) -> Family:
        each = (n_inputs,)
        embedding: Embedding = Scale(("log_length",), power=-1)
        prior = {"log_length": Hyperparameter(0.5, 2.0, each)}
        if self.warped:
            embedding = InSeries(InputWarp(), embedding)
            prior |= InputWarp.prior(n_inputs)
        if self.product:
            prior["logit_share"] = Hyperparameter(0.0, 3.0, each)
        prior["log_nugget"] = LOG_NUGGET
        return Family(embedding, Kernel(self.profile), Prior(prior))

    def tune(self, observations: Observations, warm: Array | None, effort: float) -> Array:
        """Return the likeliest ``theta`` for one output, from the ``warm`` one or from scratch."""
        n_runs, n_inputs = observations.X.shape
        family = self.family(n_inputs)
        loss = Loss(family, observations.standardised().thinned(TUNING_RUNS))

        starts = []
        for length, nugget in _fresh_starts(loss.points.values):
            theta = family.prior.pack(log_length=math.log(length), log_nugget=math.log(nugget))
            starts.append((theta, FRESH_STEPS))
        if warm is not None:
            # The fresh starts take turns as the runs grow.
            fresh = starts[(n_runs + 1) % 2]
            starts = [(warm, WARM_STEPS)]
            if n_runs <= RESTART_RUNS and effort >= 1:
                starts.append(fresh)

        ends = [minimize_by_newton(loss, at, max(2, round(steps * effort))) for at, steps in starts]
        theta, _ = min(ends, key=lambda end: end[1])
        return theta

    def train(self, theta: Array, observations: Observations) -> Trained:
        return self.family(observations.X.shape[1]).train(theta, observations)


def _fresh_starts(X: Array) -> list[tuple[float, float]]:
    """Return the length scale and the nugget of the smooth start, and of the rough one.

    From a long scale, fine structure looks like noise, and no small step shows otherwise. So the
    rough start is at the finest scale that the runs resolve, twice the distance between neighbours.
    """
    root_inputs = math.sqrt(X.shape[1])
    smooth_length, smooth_nugget = SMOOTH_START
    rough_length, rough_nugget = ROUGH_START
    distinct = np.unique(X, axis=0)
    to_nearest = KDTree(distinct).query(distinct, k=2)[0][:, 1]
    finest = min(rough_length * root_inputs, 2 * float(np.median(to_nearest)))
    return [(smooth_length * root_inputs, smooth_nugget), (finest, rough_nugget)]
