"""The members that learn one number, curve or field, with their weights and error bars."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core.caching import Caching
from .._core.typing import Array, Posterior
from ..gp import SumPosterior
from ..surrogate import Piece, Sum
from ._bars import ErrorBars, calibrate
from ._dissent import DissentPosterior, dissent_scales
from ._lesson import Lesson
from ._member import Member
from ._stacking import stack

MOST_LEADERS = 3  # whose uncertainty steers the sampling
LEADING_WEIGHT = 0.2  # of the largest
MOST_WORST = 4  # outputs or modes that steer the sampling
LEAST_SHARE = 0.05  # of the worst one's squared error


@dataclass(frozen=True)
class Panel(Caching):
    members: list[Member] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.empty(0))
    bars: ErrorBars | None = None
    squared_errors: Array = field(default_factory=lambda: np.empty(0))  # estimated, by output
    squared_error: float = np.inf  # their sum in the lesson's metric
    n_points: int = 0  # distinct ones that it has trained on
    dissent_scales: Array = field(default_factory=lambda: np.empty(0))  # by output, or none

    @cached_property
    def voters(self) -> list[Member]:
        return [member for member, weight in zip(self.members, self.weights, strict=True) if weight]

    @cached_property
    def votes(self) -> Array:
        return self.weights[self.weights > 0]

    @cached_property
    def piece(self) -> Piece:
        return Sum([voter.piece for voter in self.voters], self.votes)

    @property
    def ranked(self) -> list[Member]:
        return [self.members[k] for k in np.argsort(-self.weights, kind="stable")]

    @property
    def roll(self) -> list[tuple[str, float]]:
        return [(m.label, float(w)) for m, w in zip(self.members, self.weights, strict=True)]

    @property
    def left_out(self) -> Array:
        return np.tensordot(self.votes, [voter.left_out for voter in self.voters], 1)  # type: ignore[arg-type]

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction, and the variance of its error against a new run."""
        assert self.bars is not None
        return self.bars.at(self.voters, self.votes, X)

    def tested(self, lesson: Lesson) -> "Panel":
        """Score the members on the rows that have come since they trained."""
        rows = np.flatnonzero(lesson.arrivals >= self.n_points)
        if not len(rows):
            return self
        return replace(self, members=[member.tested(lesson, rows) for member in self.members])

    @classmethod
    def seated(cls, members: list[Member], lesson: Lesson, noisy: bool) -> "Panel":
        """Weigh newly trained members. With ``noisy``, look for noise that varies."""
        panel = cls(members, stack(members, lesson), n_points=lesson.n_points)
        bars, squares = calibrate(panel.voters, panel.votes, lesson, noisy)
        total = float(lesson.metric @ squares)
        panel = replace(panel, bars=bars, squared_errors=squares, squared_error=total)
        scales = dissent_scales(panel.voters, panel.votes, panel.posterior(), lesson)
        return replace(panel, dissent_scales=scales)

    def posterior(self) -> Posterior:
        """Mix the leading members' posteriors, for a total of about ``squared_error``."""
        leaders = np.argsort(-self.votes, kind="stable")[:MOST_LEADERS]
        mixed = SumPosterior(
            [
                (
                    self.votes[k] * self.squared_error / self.voters[k].claimed,
                    self.voters[k].posterior(),
                )
                for k in leaders
                if self.votes[k] > LEADING_WEIGHT * self.votes.max()
            ]
        )
        if not len(self.dissent_scales):
            return mixed
        return DissentPosterior(mixed, self.voters, self.votes, self.dissent_scales)


def worst_of(panels: list[Panel], importances: Array) -> list[tuple[float, Posterior]]:
    """Return the uncertainty of the few panels that hold most of the error, with their factors."""
    shares = importances * [panel.squared_error for panel in panels]
    worst = [k for k in np.argsort(-shares)[:MOST_WORST] if shares[k] >= LEAST_SHARE * shares.max()]
    return [(float(importances[k]), panels[k].posterior()) for k in worst]
