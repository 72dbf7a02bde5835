"""One model of one output, with a record of how it did on rows that it had not seen."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch

from .._base import evaluate
from .._typing import Array, Posterior
from ..network import DNNRegressor

WARM_STEPS, FRESH_STEPS = 45, 60
TINY = 1e-200


@dataclass
class Lesson:
    """One output's training rows, and the points over which its error counts."""

    X: Array
    y: Array
    weights: Array
    latest: Array  # the rows that arrived last, oldest first
    reference: Array  # a sample of the inputs that holds no training row
    measure: Array  # over the reference points and then the training rows

    @property
    def rows(self) -> tuple[Array, Array, Array]:
        return self.X, self.y, self.weights


class Model(Protocol):
    def fit(self, X: Array, y: Array, weights: Array, effort: float) -> None: ...

    def module(self) -> torch.nn.Module: ...

    def posterior(self) -> Posterior: ...

    def leave_one_out(self) -> tuple[Array, Array]: ...


@dataclass
class Network:
    regressor: DNNRegressor

    def fit(self, X: Array, y: Array, weights: Array, effort: float) -> None:
        steps = WARM_STEPS if hasattr(self.regressor, "net_") else FRESH_STEPS
        self.regressor.set_params(max_iter=round(steps * effort)).fit(X, y, weights)

    def module(self) -> torch.nn.Module:
        return torch.nn.Sequential(self.regressor.to_torch(), torch.nn.Unflatten(0, (-1, 1)))

    def posterior(self) -> Posterior:
        return self.regressor.posterior()

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, variances = self.regressor.leave_one_out()
        return residuals[:, 0], variances[:, 0]


class Exponential(torch.nn.Module):
    """Undoes the logarithm, with a ceiling so that extrapolation cannot overflow."""

    def __init__(self, sign: float, ceiling: float) -> None:
        super().__init__()
        self.sign, self.ceiling = sign, ceiling

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.sign * x.clamp(max=self.ceiling).exp()


@dataclass
class Member:
    """With ``sign`` 1 or -1 the model learns log(sign y), which turns products into sums."""

    name: str
    model: Model
    sign: float = 0.0
    ceiling: float = 0.0
    typical_square: float = 1.0  # converts the noise of log y to that of y
    errors: Array = field(default_factory=lambda: np.empty(0))  # held out, oldest first
    expected: Array = field(default_factory=lambda: np.empty(0))  # the variance claimed for each
    left_out: Array = field(default_factory=lambda: np.empty(0))  # approximate, by training row
    scale: float = 1.0  # makes the model's variances agree with those residuals
    claims: Array = field(default_factory=lambda: np.empty(0))  # squared, as Lesson.measure
    claimed: float = np.inf  # its own idea of its mean squared error over the inputs

    @property
    def label(self) -> str:
        return f"{self.name}, log" if self.sign else self.name

    @property
    def is_network(self) -> bool:
        return isinstance(self.model, Network)

    def module(self) -> torch.nn.Module:
        if not self.sign:
            return self.model.module()
        return torch.nn.Sequential(self.model.module(), Exponential(self.sign, self.ceiling))

    def predict(self, X: Array) -> Array:
        return evaluate(self.module(), X)[:, 0]

    def posterior(self) -> "MemberPosterior":
        return MemberPosterior(self, self.model.posterior())

    def tested(self, X: Array, y: Array) -> "Member":
        """Return a copy that has been scored on rows that it has not seen."""
        errors = np.append(self.errors, y - self.predict(X))
        expected = np.append(self.expected, self.posterior().run_variance(X))
        return replace(self, errors=errors, expected=expected)

    def trained(self, lesson: Lesson, effort: float) -> "Member":
        """Return a trained copy, so that an interrupted round leaves the committee whole.

        A newcomer first sits the test that the others sat, trained without the latest rows.
        """
        new, latest = deepcopy(self), lesson.latest
        if not len(new.left_out) and len(latest):
            X, y, weights = (np.delete(values, latest, 0) for values in lesson.rows)
            new._fit(X, y, weights, effort)
            new = new.tested(lesson.X[latest], lesson.y[latest])
        new._fit(*lesson.rows, effort)
        new.claims = new.posterior().run_variance(lesson.reference)
        # At a training row the variance says nothing about new inputs; leaving it out does.
        new.claims = np.append(new.claims, new.left_out**2)
        new.claimed = float(lesson.measure @ new.claims) + TINY
        return new

    def _fit(self, X: Array, y: Array, weights: Array, effort: float) -> None:
        target = np.log(self.sign * y) if self.sign else y
        if self.sign:
            self.ceiling = float(target.max() + min(np.ptp(target) / 2, 10))
            self.typical_square = float(np.exp(2 * target.mean()))
        self.model.fit(X, target, weights, effort)
        residuals, variances = self.model.leave_one_out()
        self.scale = float(np.mean(residuals**2 / (variances + TINY)))
        self.left_out = -y * np.expm1(-residuals.clip(-10, 10)) if self.sign else residuals


@dataclass
class MemberPosterior:
    """A member's posterior in the output's own units."""

    member: Member
    inner: Posterior

    def _gain(self, X: Array) -> Array:
        slope = np.abs(self.member.predict(X)) if self.member.sign else np.ones(len(X))
        return slope * self.member.scale**0.5

    @property
    def noise(self) -> float:
        return self.inner.noise * self.member.scale * self.member.typical_square

    def variance(self, X: Array) -> Array:
        return self.inner.variance(X) * self._gain(X) ** 2

    def run_variance(self, X: Array) -> Array:
        """Return the variance of a new run, noise included."""
        return (self.inner.variance(X) + self.inner.noise) * self._gain(X) ** 2 + TINY

    def covariance(self, X: Array) -> Array:
        gain, covariance = self._gain(X), self.inner.covariance(X)
        covariance *= gain
        covariance *= gain[:, None]
        return covariance
