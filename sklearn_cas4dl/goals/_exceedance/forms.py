"""The scales on which a process may learn a margin. Each keeps the margins' signs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.typing import Array
from ...gp import LightProcess, interval_process
from ...transforms import Asinh, Identity, Log, Warp
from .._models import (
    Embed,
    fit_warped,
    nearest_runs,
    slack_of,
    take_rows,
    typical_size,
    unwarped_loss,
)
from .readings import without_jump

# A jump must gain this much log likelihood, since closing any gap gains a little.
JUMP_EVIDENCE = 8


@dataclass
class Form:
    """The runs' margins, as intervals from ``low`` to ``high``, and a warp that is 0 at 0."""

    low: Array
    high: Array
    warp: Warp = field(default_factory=Identity)
    blur: float = 0.0  # how far from 0 the threshold may be
    cost: float = 0.0  # in log likelihood, of taking this form at all

    @cached_property
    def nearest(self) -> Array:
        """The point of each interval that is nearest to the threshold."""
        return np.clip(0, self.low, self.high)

    @cached_property
    def warped_ends(self) -> Array:
        """The intervals as the process learns them, in shape (2, n_runs)."""
        ends = np.array([self.low, self.high])
        is_finite = np.isfinite(ends)
        ends[is_finite] = self.warp(ends[is_finite])
        return ends

    @cached_property
    def slack(self) -> Array:
        return slack_of(self.warp(self.nearest))

    def rows(self, n_runs: int) -> Array:
        """Rank the first runs by their nearness to the threshold."""
        return nearest_runs(self.warp(self.nearest[:n_runs]))

    def fit(self, embed: Embed, X: Array, gradients: Array | None, **options: Any) -> LightProcess:
        """Fit the first ``len(X)`` runs. ``gradients`` are used only if all of those are exact."""
        rows = self.rows(len(X))
        slack = self.slack[rows]
        low, high = self.warped_ends[:, rows]
        if (low < high).any():
            return interval_process(embed, X[rows], low, high, slack)
        gradients = take_rows(gradients, rows)
        margins = self.nearest[rows]
        return fit_warped(embed, X[rows], margins, gradients, self.warp, slack=slack, **options)

    def errors(self, predicted: Array, rows: Array) -> Array:
        """Return how far a process's predictions of these runs lie outside their intervals."""
        return predicted - predicted.clip(*self.warped_ends[:, rows])

    def loss(self, process: LightProcess) -> float:
        """Score a process of all the runs, in a way that is fair between forms."""
        # A warp changes the density of an exact result, but not the probability of an interval.
        log_jacobians = np.where(self.low == self.high, self.warp.log_jacobian(self.nearest), 0)
        rows = self.rows(len(self.low))
        return unwarped_loss(process, log_jacobians[rows]) + self.cost / process.counts.sum()


def other_forms(plain: Form, level: float, n_features: int) -> Iterator[Form]:
    """Yield the margins compressed, as the output's logarithm, and without a jump.

    The output is 0 where the margin is ``-level``.
    """
    margins = plain.nearest
    if not margins.any():
        return
    yield Form(plain.low, plain.high, Asinh(scale=typical_size(margins, n_features)))

    ends = np.append(plain.low, plain.high)
    if level and (ends[np.isfinite(ends)] / level > -1).all():
        yield Form(plain.low, plain.high, Log.through(0.0, level))

    if (plain.low == plain.high).all():
        closed = without_jump(margins)
        if closed is not None:
            margins, blur = closed
            yield Form(margins, margins, blur=blur, cost=JUMP_EVIDENCE)
