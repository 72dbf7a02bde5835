"""A Gaussian process on learned combinations of the inputs, for one output or a whole field."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.typing import Array, Posterior
from ...surrogate import Chain, Layer, Piece, Scaling
from .._lesson import Lesson
from ._kriging import Kriging, thinned
from ._learned_likelihood import LearnedLikelihood, Parameters
from ._model import Fit, Model
from ._modes import decompose

TUNING_ROWS = 300
WARM_STEPS, FRESH_STEPS = 60, 100
MOST_MODES, MODE_TOL = 32, 1e-3
FIELD_SAY = 10.0  # a field's modes together count as this many outputs against the prior


@dataclass(frozen=True)
class LearnedKernel(Model):
    """A small network bends the inputs until the outputs vary smoothly in them.

    A field's modes share the features, so the small ones learn where to look from the large ones.
    """

    seed: int
    theta: Array | None = None
    kriging: Kriging | None = None
    recombination: Piece | None = None  # from the modes of a field to its outputs

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        if lesson.Y.shape[1] == 1:
            return self._fitted(lesson, lesson.Y, np.ones(1), effort)
        modes = decompose(lesson.Y, lesson.weights, lesson.gram, MODE_TOL, None).leading(MOST_MODES)
        coefficients = modes.coefficients(lesson.Y)
        say = FIELD_SAY * modes.sizes / (modes.sizes.sum() or 1.0)
        model, residuals, variances = self._fitted(lesson, coefficients, say, effort)
        recombination = Layer(modes.shapes, modes.center)
        residuals = lesson.Y - recombination(coefficients - residuals)
        return Fit(replace(model, recombination=recombination), residuals, variances)

    def _fitted(self, lesson: Lesson, Y: Array, say: Array, effort: float) -> Fit:
        X, weights, rows = lesson.X, lesson.weights, thinned(len(lesson.X), TUNING_ROWS)
        theta, steps = self.theta, WARM_STEPS
        if theta is None:
            theta = Parameters.random(X.shape[1], np.random.default_rng(self.seed)).flat()
            steps = FRESH_STEPS
        scaled = Scaling.of(Y, weights).apply(Y)
        likelihood = LearnedLikelihood(X[rows], scaled[rows], weights[rows], say)
        theta = likelihood.minimize(theta, max(1, round(steps * effort)))
        embedding = Parameters.of(theta, X.shape[1]).embedding()
        fit = Kriging.given(embedding, "matern", None, math.exp(theta[0]), (X, Y, weights))
        return fit._replace(model=replace(self, theta=theta, kriging=fit.model))

    @cached_property
    def piece(self) -> Piece:
        assert self.kriging is not None
        if self.recombination is None:
            return self.kriging.piece
        return Chain([self.kriging.piece, self.recombination])

    @cached_property
    def posterior(self) -> Posterior:
        assert self.kriging is not None
        return self.kriging.posterior
