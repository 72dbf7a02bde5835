"""The one loss that every process is tuned by: its hyperparameters' negative log posterior."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.typing import Array
from ._embeddings import Backward
from ._family import Family
from ._grams import Gram
from ._hyperparameters import Parameters
from ._likelihood import Likelihood
from ._observations import Observations, Points
from ._skew import Skewed


@dataclass
class Evaluation:
    """The loss at ``theta``, and what its derivatives are made from."""

    theta: Array
    value: float
    by_prior: Array
    embedded: Points
    backward: Backward
    gram: Gram
    noise: dict[str, Array]  # its tuned terms
    known_noise: Array | None  # over the amplitude
    skewed: Skewed | None
    likelihood: Likelihood


class Loss:
    """L(θ) = -log p(y | θ) - log p(θ), for a family of processes with mean 0.

    The inputs go through the embedding, the kernel gives their Gram matrix, the noise joins its
    diagonal, and `Likelihood` scores the observations. The gradient goes back through those steps.
    ``counts`` say how much each column of the observations counts; by default they add up to 1.
    If it ``is_skewed``, they first go through `Skewed`, at the hyperparameter ``skew``.

    Evaluation and gradient are apart, since a driver often rejects a point for its value alone.
    """

    def __init__(
        self,
        family: Family,
        observations: Observations,
        counts: Array | None = None,
        is_skewed: bool = False,
    ) -> None:
        self.is_skewed = is_skewed
        self.family = family
        self.prior = family.prior
        self.points = observations.points
        self.targets = observations.targets
        self.noise_shapes = observations.noise_shapes()
        self.least_noise = family.least_nugget * self.noise_shapes["log_nugget"]
        self.known_noise = observations.known_noise
        n_columns = self.targets.shape[1]
        self.counts = np.full(n_columns, 1 / n_columns)
        if counts is not None:
            self.counts = counts

    def evaluate(self, theta: Array) -> Evaluation | None:
        """Return None if the covariance is singular to rounding."""
        parameters = self.prior.unpack(theta)
        embedded, backward = self.family.embedding.trace(parameters, self.points)
        gram = self.family.kernel_at(parameters).gram(embedded)

        noise = self.family.tuned_noise(parameters, self.noise_shapes)
        total_noise = sum(noise.values(), self.least_noise)
        amplitude = known_noise = None
        if self.known_noise is not None:
            amplitude = math.exp(parameters["log_amplitude"])
            known_noise = self.known_noise / amplitude
            total_noise += known_noise

        value, by_prior = self.prior.penalise(theta)
        targets = self.targets
        skewed = None
        if self.is_skewed:
            skewed = Skewed(targets, float(parameters["skew"]))
            targets = skewed.targets
            value -= skewed.log_jacobian

        likelihood = Likelihood.of(gram.matrix, total_noise, targets, self.counts, amplitude)
        if likelihood is None:
            return None
        value += likelihood.loss
        return Evaluation(
            theta, value, by_prior, embedded, backward, gram, noise, known_noise, skewed, likelihood
        )

    def differentiate(self, at: Evaluation) -> Array:
        flat = at.by_prior.copy()
        gradient: Parameters = self.prior.unpack(flat)
        likelihood = at.likelihood
        by_embedded = at.gram.backward(likelihood.sensitivity, gradient)
        at.backward(by_embedded, gradient)
        for name, term in at.noise.items():
            gradient[name] += likelihood.by_noise(term)
        if at.known_noise is not None:
            gradient["log_amplitude"] += likelihood.by_log_amplitude()
            gradient["log_amplitude"] -= likelihood.by_noise(at.known_noise)
        if at.skewed is not None:
            gradient["skew"] += at.skewed.differentiate(likelihood.by_targets())
        return flat
