"""The error bars of a trained ensemble. `ErrorBars` has the formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.typing import Array
from ..predictive import UNTESTED_WIDENING
from ..surrogate import Piece
from ._aliases import Aliases
from ._member import Member
from ._sweeps import Gaps

# Bars double at this distance beyond the pool's box, in features that span about 2.
DOUBLING_DISTANCE = 0.5


@dataclass(frozen=True)
class RemoteBars:
    """How the variance changes away from runs that a goal chose, where none was held out."""

    near_variance: Array  # (n_outputs,): the median at the runs themselves, noise included
    factor: float  # multiplies what distance from the runs adds to that

    def __call__(self, variance: Array) -> Array:
        near = np.minimum(variance, self.near_variance)
        return near + self.factor * (variance - near)


@dataclass(frozen=True)
class ErrorBars:
    """The variance of an ensemble's error against a new run at ``x``::

        variance = c * noise(x) * (own(x) + disagreement(x))

    ``own``
        The weighted mean of the variances that the two leading members give, noise included.
        Each is first multiplied by how far that member's held-out errors have exceeded it.
    ``disagreement``
        The weighted variance of all members' predictions, ``sum_k w_k (f_k - f) ** 2``.
    ``noise``
        A factor that is 1, unless the runs are noisier in some places than in others.
    ``c``
        The one number with which 95% intervals hold 95% of the runs that the members had not
        seen. `calibrate` finds it, and it is kept as a part of ``shares`` and ``disagreement``.

    That is all, wherever those runs could test the bars. Elsewhere `at` widens them, in turn:

    1. Away from the runs that a goal chose, as `RemoteBars` says.
    2. At a distance r beyond the pool's box, by the factor ``(1 + 2 r) ** 2``.
    3. Off the pattern of a designed table, by the variances of `Gaps` and `Aliases`.
    4. Where a baseline is unsure, to at least the variance that the members take over from it.
    """

    shares: Array  # (n_members,): multiply the members' own variances
    disagreement: float  # multiplies the variance of their predictions
    floor: Array  # (n_outputs,): added everywhere, for rounding, or if no run can test the bars
    pattern: Piece | None = None  # noise(x); it takes the features, followed by the prediction
    remote: RemoteBars | None = None  # None for a mode, and in files from before it existed
    box: Array | None = None  # (2, n_main): the range of the pool and the runs; None likewise
    blind_spots: Sequence[Gaps | Aliases] = ()

    @property
    def leaders(self) -> list[int]:
        """The members whose own variance counts."""
        return self.shares.nonzero()[0].tolist()

    def at(
        self, members: Sequence[Member], weights: Array, X: Array, under_goal: bool = False
    ) -> tuple[Array, Array]:
        """Return the ensemble's mean and the variance about it, of shape (n_rows, n_outputs)."""
        means = np.array([member.piece(X) for member in members])
        mean = _weighted_mean(weights, means)
        own_variances = {k: members[k].run_variance(X, means[k]) for k in self.leaders}
        variance = self.from_members(weights, means, own_variances)

        if under_goal and self.remote is not None:
            variance = self.remote(variance)
        if self.pattern is not None:
            variance = variance * self.pattern(np.hstack([X, mean]))
        if self.box is not None:
            variance = _widen_beyond(self.box, variance, members, weights, X)
        for blind_spot in self.blind_spots:
            variance += blind_spot.variance(X)
        variance = np.maximum(variance, _baseline_variance(members, weights, X))
        if under_goal and self.remote is None:
            variance *= UNTESTED_WIDENING**2
        return mean, variance

    def noise_at(self, members: Sequence[Member], weights: Array, X: Array) -> Array:
        """Return the part of the variance that is the simulator's noise."""
        means = np.array([member.piece(X) for member in members])
        variance = np.zeros(means.shape[1:])
        for k in self.leaders:
            variance += self.shares[k] * members[k].noise_variance(X, means[k])
        if self.pattern is not None:
            variance *= self.pattern(np.hstack([X, _weighted_mean(weights, means)]))
        return variance

    def from_members(self, weights: Array, means: Array, variances: dict[int, Array]) -> Array:
        """Return ``c * (own + disagreement)``, of shape (n_rows, n_outputs).

        ``means`` has shape (n_members, n_rows, n_outputs). The members' errors serve as well, since
        only differences count. ``variances`` has an entry for each of the `leaders`.
        """
        own = sum(self.shares[k] * variance for k, variance in variances.items())
        departures = means - _weighted_mean(weights, means)
        return own + self.disagreement * _weighted_mean(weights, departures**2) + self.floor

    def scale(self, factor: float) -> "ErrorBars":
        """Return these bars with ``c`` multiplied by ``factor``."""
        return replace(self, shares=self.shares * factor, disagreement=self.disagreement * factor)


def _weighted_mean(weights: Array, by_member: Array) -> Array:
    """Average over the first axis. For a single point this is far quicker than ``tensordot``."""
    flat = by_member.reshape(len(weights), -1)
    return (weights @ flat).reshape(by_member.shape[1:])


def _widen_beyond(
    box: Array, variance: Array, members: Sequence[Member], weights: Array, X: Array
) -> Array:
    """Let the variance grow with the distance from the box, where a kernel's own levels off."""
    main = X[:, : box.shape[1]]
    distances = np.linalg.norm(main - main.clip(*box), axis=1, keepdims=True)
    outside = np.flatnonzero(distances)
    if not len(outside):
        return variance
    variance = variance * (1 + distances / DOUBLING_DISTANCE) ** 2
    for member, weight in zip(members, weights, strict=True):
        variance[outside] += (weight * member.cut_by_ceiling(X[outside])) ** 2
    return variance


def _baseline_variance(members: Sequence[Member], weights: Array, X: Array) -> Array | float:
    """The members all take over the same error of the baseline, so standard deviations add up."""
    std: Array | float = 0.0
    for member, weight in zip(members, weights, strict=True):
        if member.correction is not None:
            std = std + weight * np.sqrt(member.correction.variance(X))
    return std**2
