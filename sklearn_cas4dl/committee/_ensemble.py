"""The members that learn one number, curve or field: their weights, bars and disagreement."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.rows import in_chunks
from .._core.typing import Array, Posterior
from ..gp import SumPosterior
from ..surrogate import Piece, Sum
from ._aliases import Aliases, aliases_of
from ._error_bars import ErrorBars, calibrate, remote_bars
from ._member import TINY, Member
from ._stacking import stack
from ._sweeps import Gaps, gaps_of
from ._training_set import TrainingSet

MOST_LEADERS = 3  # whose uncertainty steers the sampling
LEADING_WEIGHT = 0.2  # of the largest
MOST_WORST = 4  # outputs or modes that steer the sampling
LEAST_SHARE = 0.05  # of the worst one's squared error
DISAGREEMENT_SHARE = 0.8  # of the mean variance; the rest keeps the runs spread out
MOST_DISAGREEMENT = 7.0  # times a point's own variance
CHUNK_VALUES = 2**18  # of one member's predictions


@dataclass(frozen=True)
class Ensemble(Caching):
    """``active`` are the members that have a weight. The others train on, and may gain one."""

    members: list[Member] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.empty(0))
    bars: ErrorBars | None = None
    squared_errors: Array = field(default_factory=lambda: np.empty(0))  # estimated, by output
    squared_error: float = np.inf  # their sum in the training set's metric
    n_points: int = 0  # distinct ones that it has trained on
    disagreement_scales: Array = field(default_factory=lambda: np.empty(0))  # by output, or none

    @cached_property
    def active(self) -> list[Member]:
        return [member for member, weight in zip(self.members, self.weights, strict=True) if weight]

    @cached_property
    def active_weights(self) -> Array:
        return self.weights[self.weights > 0]

    @cached_property
    def piece(self) -> Piece:
        return Sum([member.piece for member in self.active], self.active_weights)

    @property
    def ranked(self) -> list[Member]:
        return [self.members[k] for k in np.argsort(-self.weights, kind="stable")]

    @property
    def named_weights(self) -> list[tuple[str, float]]:
        return [(m.label, float(w)) for m, w in zip(self.members, self.weights, strict=True)]

    @property
    def left_out(self) -> Array:
        return np.tensordot(self.active_weights, [member.left_out for member in self.active], 1)  # type: ignore[arg-type]

    def mean_and_variance(self, X: Array, under_goal: bool = False) -> tuple[Array, Array]:
        """Return the prediction, and the variance of its error against a new run."""
        assert self.bars is not None
        return self.bars.at(self.active, self.active_weights, X, under_goal)

    def tested(self, data: TrainingSet) -> "Ensemble":
        """Score the members on the rows that have come since they trained."""
        rows = np.flatnonzero(data.ranks >= self.n_points)
        if not len(rows):
            return self
        return replace(self, members=[member.tested(data, rows) for member in self.members])

    @classmethod
    def combine(cls, members: list[Member], data: TrainingSet, is_mode: bool = False) -> "Ensemble":
        """Weigh newly trained members, and calibrate their error bars."""
        ensemble = cls(members, stack(members, data), n_points=data.n_points)
        bars, squares = calibrate(ensemble.active, ensemble.active_weights, data, not is_mode)
        if not is_mode:  # then its bars reach the user
            remote = remote_bars(bars, ensemble.active, ensemble.active_weights, data)
            blind_spots: list[Gaps | Aliases] = [*gaps_of(ensemble.piece, data), *aliases_of(data)]
            bars = replace(bars, remote=remote, blind_spots=blind_spots)
            squares = squares + sum(each.mean_variance(data) for each in blind_spots)
        total = float(data.metric @ squares)
        ensemble = replace(ensemble, bars=bars, squared_errors=squares, squared_error=total)
        return ensemble._following_disagreement(data)

    def posterior(self) -> Posterior:
        """Mix the leading members' posteriors, for a total of about ``squared_error``."""
        members, weights, terms = self.active, self.active_weights, []
        for k in np.argsort(-weights, kind="stable")[:MOST_LEADERS]:
            if weights[k] > LEADING_WEIGHT * weights.max():
                share = weights[k] * self.squared_error / members[k].claimed
                terms.append((share, members[k].posterior()))
        if not len(self.disagreement_scales):
            return SumPosterior(terms)
        return DisagreementPosterior(SumPosterior(terms), self)

    def disagreement(self, X: Array, scales: Array) -> Array:
        """Return the members' variance about their mean, summed over outputs with ``scales``."""

        def at(rows: Array) -> Array:
            means = np.array([member.piece(rows) for member in self.active])
            means -= np.tensordot(self.active_weights, means, 1)
            return self.active_weights @ (means**2 @ scales)

        return in_chunks(at, X, int(np.clip(CHUNK_VALUES // len(scales), 1, 1024)))

    def _following_disagreement(self, data: TrainingSet) -> "Ensemble":
        """Set the scales that make any disagreement as large as the posterior's variance."""
        X, measure = data.reference, data.measure[: len(data.reference)]
        if len(self.active) < 2 or not len(X):
            return self
        if not (mean := measure @ self.disagreement(X, data.metric)) > TINY:
            return self
        scales = data.metric * (measure @ self.posterior().variance(X) / mean)
        return replace(self, disagreement_scales=scales)


def worst_of(ensembles: list[Ensemble], importances: Array) -> list[tuple[float, Posterior]]:
    """Return the uncertainty of the few ensembles that hold most of the error, and factors."""
    shares = importances * [ensemble.squared_error for ensemble in ensembles]
    worst = [k for k in np.argsort(-shares)[:MOST_WORST] if shares[k] >= LEAST_SHARE * shares.max()]
    return [(float(importances[k]), ensembles[k].posterior()) for k in worst]


@dataclass
class DisagreementPosterior:
    """Keeps the correlations of ``inner``, and moves its variance to where the members disagree.

    A member's variance says how far the nearest runs are, and little of where the function is hard.
    Members of different kinds part ways there.
    """

    inner: Posterior
    ensemble: Ensemble

    @property
    def noise(self) -> float:
        return self.inner.noise

    def _factor(self, X: Array, variance: Array) -> Array:
        disagreement = self.ensemble.disagreement(X, self.ensemble.disagreement_scales)
        ratio = disagreement / (np.abs(variance) + TINY)
        return 1 - DISAGREEMENT_SHARE + DISAGREEMENT_SHARE * np.fmin(ratio, MOST_DISAGREEMENT)

    def variance(self, X: Array) -> Array:
        variance = self.inner.variance(X)
        return variance * self._factor(X, variance)

    def covariance(self, X: Array) -> Array:
        covariance = self.inner.covariance(X)
        gain = np.sqrt(self._factor(X, covariance.diagonal()))
        covariance *= gain
        covariance *= gain[:, None]
        return covariance
