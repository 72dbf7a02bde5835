"""The members that learn one number, curve or field: their weights, bars and disagreement."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.norms import TINY
from .._core.rows import CHUNK_ROWS, in_chunks
from .._core.typing import Array, Posterior
from ..gp import SumPosterior, scale_covariance
from ..surrogate import Piece, Sum
from ._aliases import Aliases, aliases_of
from ._calibration import calibrate, remote_bars
from ._error_bars import ErrorBars
from ._member import Member
from ._outputs import SEPARATE_OUTPUTS
from ._stacking import noise_share, stack
from ._sweeps import Gaps, gaps_of
from ._training_set import CHUNK_VALUES, TrainingSet

# Sampling follows at most so many members of an ensemble.
MOST_LEADERS = 3
# It ignores an output whose error, or a member whose weight, is below this share of the largest.
LEAST_SHARE = 0.2
# This share of the variance goes where the members disagree. The rest keeps the runs spread out.
DISAGREEMENT_SHARE = 0.8
# The disagreement counts for at most this many times a point's own variance.
MOST_DISAGREEMENT = 7.0


@dataclass(frozen=True)
class Ensemble(Caching):
    """Members of one output, mode or field. It predicts their weighted mean, ``sum_k w_k f_k``.

    Those that have a weight are `active`. The others train on, and may gain one.
    """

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
        """All members, from the largest weight down."""
        return [self.members[k] for k in np.argsort(-self.weights, kind="stable")]

    @property
    def named_weights(self) -> list[tuple[str, float]]:
        labels = [member.label for member in self.members]
        return list(zip(labels, self.weights.tolist(), strict=True))

    @property
    def left_out(self) -> Array:
        """Its leave-one-out errors, of shape (n_rows, n_outputs)."""
        errors = np.array([member.left_out for member in self.active])
        return np.tensordot(self.active_weights, errors, 1)

    @property
    def has_residuals(self) -> bool:
        """They are missing after `essentials`, until the members have trained again."""
        return all(member.left_out is not None and member.left_out.size for member in self.members)

    def essentials(self) -> "Ensemble":
        """Keep what it takes to predict and to go on: the active members, without their residuals.

        The next round proposes the other members again, and they start afresh.
        """
        members = []
        for member in self.active:
            assert member.left_out is not None
            members.append(replace(member, left_out=member.left_out[:, :0]))
        return replace(self, members=members, weights=self.active_weights)

    def mean_and_variance(self, X: Array, under_goal: bool = False) -> tuple[Array, Array]:
        """Return the prediction, and the variance of its error against a new run."""
        assert self.bars is not None
        return self.bars.at(self.active, self.active_weights, X, under_goal)

    def noise_variance(self, X: Array) -> Array:
        assert self.bars is not None
        return self.bars.noise_at(self.active, self.active_weights, X)

    @property
    def noise_share(self) -> float:
        """The share of `squared_error` that is noise, which no number of runs will remove."""
        return noise_share(self.active, self.active_weights)

    def test(self, data: TrainingSet) -> "Ensemble":
        """Score the members on the rows that have come since they trained."""
        rows = np.flatnonzero(data.ranks >= self.n_points)
        if not len(rows):
            return self
        return replace(self, members=[member.test(data, rows) for member in self.members])

    @classmethod
    def combine(cls, members: list[Member], data: TrainingSet, is_mode: bool = False) -> "Ensemble":
        """Weigh newly trained members, and calibrate their error bars."""
        ensemble = cls(members, stack(members, data), n_points=data.n_points)
        active = ensemble.active
        weights = ensemble.active_weights
        bars, squares = calibrate(active, weights, data, is_mode)

        # A mode's bars reach the user only through those of its field, which get these terms.
        if not is_mode:
            remote = remote_bars(active, weights, bars, data)
            blind_spots: list[Gaps | Aliases] = [*gaps_of(ensemble.piece, data), *aliases_of(data)]
            bars = replace(bars, remote=remote, blind_spots=blind_spots)
            squares = squares + sum(each.mean_variance(data) for each in blind_spots)

        total = float(data.metric @ squares)
        ensemble = replace(ensemble, bars=bars, squared_errors=squares, squared_error=total)
        return ensemble._following_disagreement(data)

    def posterior(self) -> Posterior:
        """Mix the leading members' posteriors, for a mean variance of about ``squared_error``."""
        own = SumPosterior(self.error_sources())
        if not len(self.disagreement_scales):
            return own
        return DisagreementPosterior(own, self)

    def error_sources(self) -> list[tuple[float, Posterior]]:
        """Return the leading members' posteriors, each with the factor that gives it its share."""
        terms = []
        for k in _largest(self.active_weights, MOST_LEADERS):
            member = self.active[k]
            factor = self.active_weights[k] * self.squared_error / member.claimed
            terms.append((factor, member.posterior()))
        return terms

    def disagreement(self, X: Array, scales: Array) -> Array:
        """Return the members' variance about their mean, summed over outputs with ``scales``."""

        def at(rows: Array) -> Array:
            means = np.array([member.piece(rows) for member in self.active])
            departures = means - np.tensordot(self.active_weights, means, 1)
            return self.active_weights @ (departures**2 @ scales)

        n_rows = int(np.clip(CHUNK_VALUES // len(scales), 1, CHUNK_ROWS))
        return in_chunks(at, X, n_rows)

    def _following_disagreement(self, data: TrainingSet) -> "Ensemble":
        """Set the scales that give the disagreement the same mean as the posterior's variance."""
        if len(self.active) < 2 or not len(data.reference):
            return self
        mean_disagreement = data.reference_measure @ self.disagreement(data.reference, data.metric)
        if not mean_disagreement > TINY:
            return self
        mean_variance = data.reference_measure @ self.posterior().variance(data.reference)
        return replace(self, disagreement_scales=data.metric * (mean_variance / mean_disagreement))


def worst_of(ensembles: list[Ensemble], importances: Array) -> list[tuple[float, Posterior]]:
    """Return the importance and the posterior of the few ensembles that hold most of the error."""
    errors = np.sqrt(importances * [ensemble.squared_error for ensemble in ensembles])
    worst = _largest(errors, SEPARATE_OUTPUTS)
    return [(float(importances[k]), ensembles[k].posterior()) for k in worst]


def _largest(sizes: Array, most: int) -> list[int]:
    """Return the places of the ``most`` largest sizes, but for any that are negligible."""
    places = np.argsort(-sizes, kind="stable")[:most]
    return [k for k in places if sizes[k] >= LEAST_SHARE * sizes.max()]


@dataclass
class DisagreementPosterior:
    """Keeps the correlations of ``inner``, and moves its variance to where the members disagree.

    A member's variance says how far the nearest runs are, and little of where the function is hard.
    Members of different kinds part ways there, as in query by committee (Seung, Opper and
    Sompolinsky, 1992). With the variance v of ``inner``, and a disagreement d of the same mean::

        variance(x) = 0.2 v(x) + 0.8 min(d(x), 7 v(x))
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
        return scale_covariance(covariance, gain)
