"""A field as linear modes, with a panel for each mode's coefficient."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._core.typing import Array, Posterior
from ..gp import SumPosterior
from ..surrogate import Chain, Join, Layer, Piece
from ._lesson import Lesson
from ._member import TINY
from ._panel import Panel, worst_of
from ._roster import LARGE_MODE, MEDIUM_MODE, SMALL_MODE, TINY_MODE, Roster, Tier
from ._training import train_teams
from .members import Fit, Model, Modes, decompose, rank_for

NEGLIGIBLE = 0.2  # modes that add up to this share of the leading ones' error are not learned
MOST_LARGE, MOST_MEDIUM, MOST_SMALL = 4, 8, 24  # modes of each tier or a higher one
LARGE_SIZE, MEDIUM_SIZE = 0.5, 0.1  # of the first mode's


def tier_of(index: int, relative_size: float, thrifty: bool) -> Tier:
    """Spend effort by a mode's size, which its share of the error follows."""
    if index == 0 or (index < MOST_LARGE and relative_size > LARGE_SIZE):
        return LARGE_MODE
    if index < MOST_MEDIUM and relative_size > MEDIUM_SIZE:
        return MEDIUM_MODE
    return SMALL_MODE if index < MOST_SMALL and not thrifty else TINY_MODE


@dataclass(frozen=True)
class Staff:
    """What `Modal` needs to train its panels. It is handed over each round, and not kept."""

    roster: Roster
    tol: float
    workers: int


@dataclass(frozen=True)
class Modal(Model):
    modes: Modes | None = None
    panels: list[Panel] = field(default_factory=list)
    missed_variance: Array = field(default_factory=lambda: np.empty(0))  # by output
    staff: Staff | None = None

    def fitted(self, lesson: Lesson, effort: float) -> Fit:
        assert self.staff is not None
        panels = []
        if self.modes is not None:
            columns = self.modes.coefficients(lesson.Y).T
            pairs = zip(self.panels, columns, strict=True)
            panels = [panel.tested(lesson.of_scalar(column)) for panel, column in pairs]
        modes = decompose(lesson.Y, lesson.weights, lesson.gram, self.staff.tol, self.modes)
        lessons = [lesson.of_scalar(column) for column in modes.coefficients(lesson.Y).T]
        panels = self._trained(panels, lessons, modes.sizes, effort)
        modes = modes.leading(len(panels))
        missed = modes.missed(lesson.Y)
        residuals = np.hstack([panel.left_out for panel in panels]) @ modes.shapes + missed
        new = Modal(modes, panels, np.mean(missed**2, axis=0), self.staff)
        return Fit(new, residuals, residuals**2 + TINY)

    def _trained(
        self, panels: list[Panel], lessons: list[Lesson], sizes: Array, effort: float
    ) -> list[Panel]:
        """Train the large modes, and then as many small ones as their error makes worthwhile."""
        assert self.staff is not None
        roster, workers = self.staff.roster, self.staff.workers
        thrifty = roster.early or effort < 1
        tiers = [tier_of(k, size / (sizes[0] or 1.0), thrifty) for k, size in enumerate(sizes)]
        panels = panels + [Panel()] * len(lessons)

        def train(indices: range) -> list[Panel]:
            teams = [roster.team(panels[k], lessons[k], tiers[k]) for k in indices]
            teams = [[(member, min(own, effort)) for member, own in team] for team in teams]
            own_lessons = [lessons[k] for k in indices]
            pairs = zip(train_teams(teams, own_lessons, workers), own_lessons, strict=True)
            return [Panel.seated(members, lesson, noisy=False) for members, lesson in pairs]

        large = train(range(sum(tier in (LARGE_MODE, MEDIUM_MODE) for tier in tiers)))
        variation = sum(lesson.variation for lesson in lessons) + 1e-300
        error = np.sqrt(sum(panel.squared_error for panel in large) / variation)
        return large + train(range(len(large), rank_for(sizes, NEGLIGIBLE * error)))

    @cached_property
    def piece(self) -> Piece:
        assert self.modes is not None
        coefficients = Join([panel.piece for panel in self.panels])
        return Chain([coefficients, Layer(self.modes.shapes, self.modes.center)])

    @cached_property
    def posterior(self) -> Posterior:
        return SumPosterior(worst_of(self.panels, np.ones(len(self.panels))))

    def run_variance(self, X: Array) -> Array:
        assert self.modes is not None
        variances = np.hstack([panel.mean_and_variance(X)[1] for panel in self.panels])
        return variances @ self.modes.shapes**2 + self.missed_variance
