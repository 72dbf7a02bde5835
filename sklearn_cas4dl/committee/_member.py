"""One model on a panel, with a record of how it did on rows that it had not seen."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.typing import Array, Posterior
from ..gp import ScaledPosterior, SumPosterior
from ..surrogate import Chain, Map, Piece, Sum
from ._correction import Correction
from ._lesson import Lesson
from .members import Model

TINY = 1e-200
FEWEST_KEPT = 20  # held-out rows on record; beyond that, half as many as there are runs
MOST_HEADROOM = 10.0  # of a log member above its largest run, so that it cannot overflow


@dataclass(frozen=True)
class Tests:
    """A member's predictions of rows before it trained on them, oldest first."""

    keys: Array
    errors: Array
    expected: Array  # the variance that it claimed for each

    def then(self, later: "Tests", most: int) -> "Tests":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Tests(*(np.concatenate(pair)[-most:] for pair in pairs))

    def of(self, keys: Array) -> "Tests":
        """Pick these rows, all of which are on record."""
        order = np.argsort(self.keys)
        rows = order[np.searchsorted(self.keys, keys, sorter=order)]
        return Tests(keys, self.errors[rows], self.expected[rows])


@dataclass(frozen=True)
class Member(Caching):
    """With ``sign`` 1 or -1 the model learns log(sign y), which turns products into sums."""

    name: str
    model: Model
    view: Piece  # from the features to the model's inputs
    sign: float = 0.0
    correction: Correction | None = None
    tests: Tests | None = None
    left_out: Array | None = None  # approximate residuals by training row; None until trained
    left_out_variance: Array | None = None  # summed over the outputs
    scale: Array = field(default_factory=lambda: np.ones(1))  # fits its variances to those
    total_scale: float = 1.0  # does the same for its posterior, for all outputs together
    ceiling: float = 0.0  # of the logarithm
    typical_square: float = 1.0  # converts the noise of log y to that of y
    claimed: float = np.inf  # its own idea of its mean squared error over the inputs

    @property
    def label(self) -> str:
        return f"{self.name}, log" if self.sign else self.name

    @cached_property
    def piece(self) -> Piece:
        steps = [self.view, self.model.piece]
        if self.sign:
            steps.append(Map("exp", high=self.ceiling, scale=self.sign))
        if self.correction is None or not self.correction.subtracts:
            return Chain(steps)
        return Sum([Chain(steps), self.correction.values], [1.0, self.correction.factor])

    def run_variance(self, X: Array, mean: Array) -> Array:
        """Return the variance of a new run about the member's ``mean``, noise included."""
        variance = self.model.run_variance(self.view(X)) * self.scale
        if self.sign:
            variance *= mean**2
        if self.correction is not None:
            variance = variance + self.correction.variance(X)
        return variance + TINY

    def posterior(self) -> Posterior:
        """Return the uncertainty of all outputs together, in their own units."""
        inner = SumPosterior([(self.total_scale, self.model.posterior)], self.view)
        if not self.sign:
            return inner
        noise = inner.noise * self.typical_square
        return ScaledPosterior(inner, lambda X: np.abs(self.piece(X)[:, 0]), noise)

    def tested(self, lesson: Lesson, rows: Array) -> "Member":
        """Score it on rows that it has not seen."""
        rows = rows[np.argsort(lesson.arrivals[rows], kind="stable")]
        X = lesson.X[rows]
        mean = self.piece(X)
        errors, expected = lesson.Y[rows] - mean, self.run_variance(X, mean)
        # An output that had never varied claims no variance, which says nothing of calibration.
        expected = np.where(expected > TINY, expected, errors**2 + TINY)
        tests = Tests(lesson.keys[rows], errors, expected)
        if self.tests is not None:
            tests = self.tests.then(tests, max(FEWEST_KEPT, len(lesson.X) // 2))
        return replace(self, tests=tests)

    def trained(self, lesson: Lesson, effort: float) -> "Member":
        """A newcomer first sits the test that the others sat, trained without the latest rows."""
        new = self
        if self.tests is None and lesson.latest.any():
            new = new._fitted(lesson.earlier(), effort)
            new = new.tested(lesson, np.flatnonzero(lesson.latest))
        new = new._fitted(lesson, effort)
        # At a training row the variance says nothing about new inputs; leaving it out does.
        claims = new.left_out**2  # type: ignore[operator]
        if len(X := lesson.reference):
            claims = np.vstack([new.run_variance(X, new.piece(X)), claims])
        return replace(new, claimed=float(lesson.measure @ claims @ lesson.metric) + TINY)

    def _fitted(self, lesson: Lesson, effort: float) -> "Member":
        new, target = self, lesson.Y
        if self.correction is not None:
            new = replace(new, correction=(correction := self.correction.fitted(lesson)))
            target = correction.remainder(lesson)
        if self.sign:
            target = np.log(self.sign * target)
            ceiling = float(target.max() + min(np.ptp(target) / 2, MOST_HEADROOM))
            new = replace(new, ceiling=ceiling, typical_square=float(np.exp(2 * target.mean())))
        model, residuals, variances = self.model.fitted(lesson.through(self.view, target), effort)
        if variances.shape[1] == 1:
            scale = np.mean(residuals**2 / (variances + TINY), axis=0)
            total_scale = float(lesson.metric @ scale)
        else:
            ratios = residuals**2 @ lesson.metric / (variances @ lesson.metric + TINY)
            total_scale = float(ratios.mean())
            scale = np.array([total_scale])
        variances = variances * scale
        if self.sign:
            residuals = -lesson.Y * np.expm1(-residuals.clip(-MOST_HEADROOM, MOST_HEADROOM))
            variances = variances * (lesson.Y - residuals) ** 2
        return replace(
            new,
            model=model,
            left_out=residuals,
            left_out_variance=variances @ lesson.metric,
            scale=scale,
            total_scale=total_scale,
        )
