"""A batch of runs by expected improvement, each pick knowing of the picks before it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from ..._core.typing import Array
from .._models import Embed
from .._protocol import Aim, Evidence, shortlist_size
from .improvement import Improvement
from .response import Response


class Belief:
    """A response at fixed points, whose variance falls as runs are assumed at some of them.

    A run at point ``i`` takes ``c c'`` from the covariance ``C``, where::

        c = C[:, i] / sqrt(C[i, i] + noise)

    ``variance`` is the diagonal of ``C``, and ``amplitudes`` turns it into the response's.
    """

    def __init__(self, response: Response, points: Array) -> None:
        self.process = response.process.leading
        self.covariance_with = self.process.covariance_by_column(points)
        self.mean, variance = response.predict(points)
        if self.process is response.process:
            self.variance = variance / self.process.amplitudes
        else:
            self.variance = self.process.variance(points)
        self.amplitudes = variance / self.variance
        self.updates: list[Array] = []

    def condition_on(self, row: int) -> None:
        covariance = self.covariance_with(row)
        for earlier in self.updates:
            covariance -= earlier[row] * earlier
        update = covariance / np.sqrt(self.variance[row] + self.process.noise)
        # Rounding must not break the Cauchy-Schwarz inequality.
        stds = np.sqrt(self.variance)
        update = update.clip(-stds, stds)
        self.updates.append(update)
        self.variance = np.maximum(self.variance - update**2, np.finfo(np.float64).eps)


class KrigingBeliever:
    """Scores that take each pending or picked point to return what is predicted for it.

    See Ginsbourger, Le Riche and Carraro (2010), "Kriging is well-suited to parallelize
    optimization". ``usable`` is each point's chance of a successful run.
    """

    def __init__(
        self, improvement: Improvement, points: Array, usable: Array, pending: Array
    ) -> None:
        self.improvement = improvement
        self.bonus = np.log(usable) + improvement.penalty(points)
        both = np.vstack([points, pending])
        self.beliefs = [Belief(each, both) for each in improvement.responses]
        self.pending = list(range(len(points), len(both)))
        self.believed: set[int] = set()

    def pick_after(self, picks: list[int]) -> int:
        for row in self.pending + picks:
            if row not in self.believed:
                self._believe(row)
        moments = [(each.mean, each.variance * each.amplitudes) for each in self.beliefs]
        scores = self.improvement.score_of(moments)[: len(self.bonus)] + self.bonus
        scores[picks] = -np.inf
        return int(scores.argmax())

    def _believe(self, row: int) -> None:
        for belief in self.beliefs:
            belief.condition_on(row)
        self.improvement = self.improvement.after([each.mean[row] for each in self.beliefs])
        self.believed.add(row)


@dataclass
class ImprovementAim(Aim):
    """Improvements take turns to pick their best candidate.

    With no improvements left, picks fill the widest gaps between the runs. If it ``has_twin``, the
    last candidate is the best run's twin, and is picked first.
    """

    improvements: list[Improvement] = field(default_factory=list)
    scores: list[Array] = field(default_factory=list)  # by each improvement, of each candidate
    is_promising: Array = field(default_factory=lambda: np.ones(1, dtype=bool))
    has_twin: bool = False
    embed: Embed = np.asarray

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        if self.allowed is not None:
            usable = usable * self.allowed
        if np.count_nonzero(usable * self.is_promising) >= n_samples:
            usable = usable * self.is_promising
        free = np.flatnonzero(usable)
        if len(free) <= n_samples:
            return free
        if not self.improvements:
            return free[self._fill_gaps(n_samples, free, usable, np.vstack([evidence.X, pending]))]

        twins = free[(free == len(self.candidates) - 1) & self.has_twin]
        n_kept = shortlist_size(n_samples)
        if len(free) > n_kept:
            leaders = [free[np.argsort(-scores[free])[:n_kept]] for scores in self.scores]
            free = np.union1d(leaders, twins)
        believers = [
            KrigingBeliever(each, self.candidates[free], usable[free], pending)
            for each in self.improvements
        ]
        picks: list[int] = np.searchsorted(free, twins).tolist()
        while len(picks) < n_samples:
            run_number = len(evidence.X) + len(pending) + len(picks)
            picks.append(believers[run_number % len(believers)].pick_after(picks))
        return free[picks]

    def _fill_gaps(self, n_samples: int, free: Array, usable: Array, runs: Array) -> list[int]:
        U = self.embed(self.candidates[free])
        gaps = KDTree(self.embed(runs)).query(U)[0]
        picks = []
        for _ in range(n_samples):
            picks.append(int(np.argmax(gaps * usable[free])))
            gaps = np.minimum(gaps, np.linalg.norm(U - U[picks[-1]], axis=1))
            gaps[picks] = -1
        return picks
