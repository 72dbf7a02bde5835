"""How far one output is predicted to lie beyond a threshold: positive where the event happens."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..._core.typing import Array
from ...gp import LightProcess
from .._base import subset_of_runs, typical_size
from .._quantity import ComposedProcess, Quantity
from .._space import Coordinates

DEVIATIONS = 2.5  # of the surrogate's error, all to one side, that the bounds allow for
ROUNDING = 1e-12  # of the results' spread: the least standard deviation
NEAR_TAIL, FAR_TAIL = 8, 2  # degrees of freedom of the error's law
EXPLORING = 0.3  # the share of the measure that looks for regions not yet found


@dataclass
class Event:
    """The ``quantity`` passes ``threshold``, upwards if ``sign`` is 1."""

    quantity: Quantity
    threshold: float
    sign: int

    def margins(self, Y: Any) -> Array:
        return self.sign * (self.quantity.of(Y) - self.threshold)


class Margin(Protocol):
    def mean(self, points: Array) -> Array: ...

    def scores(self, points: Array) -> Array:
        """Return the mean, in standard deviations of its error."""


class ProcessMargin:
    """A process of the margin, or of its logarithm or a compressed form if that is likelier."""

    def __init__(self, coordinates: Coordinates, X: Array, Y: Array, event: Event) -> None:
        composed = event.quantity.composed(coordinates, X, Y, event.threshold, event.sign)
        self.process: LightProcess | ComposedProcess
        self.process = composed or self._direct(coordinates, X, event.margins(Y), event)

    @staticmethod
    def _direct(coordinates: Coordinates, X: Array, margins: Array, event: Event) -> LightProcess:
        knee = typical_size(margins, X.shape[1])
        rows = subset_of_runs(np.argsort(abs(margins), kind="stable"))
        X, margins = X[rows], margins[rows]
        forms = [(margins, np.ones(len(X)))]  # each keeps the sign, and comes with its slope
        forms.append((np.arcsinh(margins / knee), 1 / np.hypot(margins, knee)))
        level = event.sign * event.threshold
        if level and (margins / level > -1).all():
            forms.append((np.sign(level) * np.log1p(margins / level), 1 / abs(level + margins)))
        fits = []
        for values, slopes in forms:
            slack = np.square(values / (np.sqrt(np.mean(values**2)) or 1.0))
            process = LightProcess(coordinates, X, values[:, None], slack)
            fits.append((process.loss - np.log(slopes).mean(), process))
        process = min(fits, key=lambda fit: fit[0])[1]
        process.widen_to_fit(np.arange(len(X)) <= len(X) / 2)
        return process

    def mean(self, points: Array) -> Array:
        return self.process.mean(points)[:, 0]

    def highest(self, points: Array) -> Array:
        mean, variance = self.process.predict(points)
        return mean[:, 0] + DEVIATIONS * np.sqrt(variance[:, 0])

    def scores(self, points: Array) -> Array:
        mean, variance = self.process.predict(points)
        return mean[:, 0] / np.sqrt(variance[:, 0])


class LearnerMargin:
    """The study's learner. It may lag, so its error bars are widened to hold the newer runs."""

    def __init__(self, learner: Any, X: Array, margins: Array, event: Event) -> None:
        self.learner, self.event = learner, event
        self.least = ROUNDING * (margins.std() or 1.0)
        mean, std = self._mean_and_std(X)
        z_scores = np.sort(abs(margins - mean) / std)[-max(len(X) // 4, 1) :]
        self.widening = max(1.0, np.sqrt(np.mean(z_scores**2)))

    def _mean_and_std(self, points: Array) -> tuple[Array, Array]:
        mean, std = self.learner.predict(points, return_std=True)
        std = np.reshape(std, (len(points), -1))[:, self.event.quantity.position]
        return self.event.margins(mean), np.maximum(std, self.least)

    def mean(self, points: Array) -> Array:
        return self.event.margins(self.learner.predict(points))

    def scores(self, points: Array) -> Array:
        mean, std = self._mean_and_std(points)
        return mean / (self.widening * std)


def wrong_side(scores: Array, tail: int = NEAR_TAIL) -> Array:
    """Return the chance that the true margin has the other sign, under a Student's t error."""
    return special.stdtr(tail, -abs(scores))


def misclassified(scores: Array, weights: Array) -> Array:
    """Spread a measure over what may be misjudged, with some left for unlikely surprises."""
    near, far = weights * wrong_side(scores), np.sqrt(weights) * wrong_side(scores, FAR_TAIL)
    return (1 - EXPLORING) * near / (near.sum() or 1.0) + EXPLORING * far / (far.sum() or 1.0)
