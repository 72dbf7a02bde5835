"""Named hyperparameters and their prior, which the drivers see as one flat vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from .._core.typing import Array

Parameters: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Hyperparameter:
    """An array of independent normal variables, of which an infinite ``std`` says nothing.

    With a ``sparsity`` λ, each row w of a matrix also has the density exp(-λ |w|). That is the
    group lasso, which draws whole rows to 0.
    """

    mean: float
    std: float = np.inf
    shape: tuple[int, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    sparsity: float = 0.0

    @classmethod
    def logarithm(cls, start: float, least: float, most: float) -> "Hyperparameter":
        """Describe the logarithm of a positive number that is known only to lie within bounds."""
        return cls(math.log(start), bounds=(math.log(least), math.log(most)))

    def within(self, n_deviations: float) -> "Hyperparameter":
        reach = n_deviations * self.std
        return replace(self, bounds=(self.mean - reach, self.mean + reach))


# The group lasso's cusp at 0 is rounded off over this length, so that it has a gradient.
CUSP = 0.01


class Prior:
    """The joint law of named hyperparameters. ``theta`` is all their entries, in order."""

    def __init__(self, hyperparameters: Mapping[str, Hyperparameter]) -> None:
        self.hyperparameters = hyperparameters
        parts = hyperparameters.values()
        sizes = [math.prod(part.shape) for part in parts]
        self.mean = np.repeat([part.mean for part in parts], sizes)
        self.std = np.repeat([part.std for part in parts], sizes)
        self.bounds = np.repeat([part.bounds for part in parts], sizes, axis=0)
        self.precision = self.std**-2.0
        self.places = {
            name: slice(end - size, end)
            for name, size, end in zip(hyperparameters, sizes, accumulate(sizes), strict=True)
        }

    def unpack(self, theta: Array) -> Parameters:
        """Return the hyperparameters by name, as views: writing to one writes to ``theta``."""
        return {
            name: theta[self.places[name]].reshape(part.shape)
            for name, part in self.hyperparameters.items()
        }

    def pack(self, **given: Array | float) -> Array:
        """Return a ``theta`` with the given values, and the prior's mean for the rest."""
        theta = self.mean.copy()
        for name, value in given.items():
            theta[self.places[name]] = np.ravel(value)
        return theta

    def penalise(self, theta: Array) -> tuple[float, Array]:
        """Return the negative log density, up to a constant, and its gradient."""
        deviations = theta - self.mean
        gradient = self.precision * deviations
        penalty = gradient @ deviations / 2
        for name, part in self.hyperparameters.items():
            if part.sparsity:
                rows = theta[self.places[name]].reshape(part.shape)
                lengths = np.hypot(np.linalg.norm(rows, axis=1, keepdims=True), CUSP)
                penalty += part.sparsity * lengths.sum()
                gradient[self.places[name]] += part.sparsity * (rows / lengths).ravel()
        return float(penalty), gradient
