"""What `Optimum` and `Pareto` share: a round of the search for the best runs, under limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from ..._core.rows import among, row_keys
from ..._core.typing import Array
from ...tables import Columns, Outputs
from .._base import InputGoal, merged, shares, typical_size
from .._protocol import MOST_CANDIDATES, Aim, Evidence
from .._space import Coordinates, Space, meets
from .criteria import Criterion, costs_of, read_limits
from .front import Boxes, Outskirts, count_dominators, hypervolume
from .improvement import Improvement, KrigingBeliever
from .noise import TWIN_DISTANCE, NoiseTest, twin_of
from .peaks import PeakSearch
from .response import Embed, Observed, log_coordinates

# Shares of what the best runs have gained on a typical one.
WORTHWHILE = 0.005  # the search leaves smaller gains to the polishing
POLISHED = 1e-9  # a smaller gain is not worth a run
STILL_GAINING = 0.1  # if the latest runs brought this much, the answer warns

NEAR_REPEAT = 0.005  # the distance from a run, in coordinates of unit spread
SPACINGS_BEYOND = 2  # from a front's ends to the reference point
MOST_BOXES = 1024  # a front of 200 runs in four objectives has 16 times as many
SAFE = 2  # standard deviations by which a noisy output's mean must meet its limit


class Standing:
    """The runs, ranked by their mean costs. Those that ``count`` are in the goal's domain.

    ``best`` has the rows of the front, or the row nearest to the limits if none meets them.
    """

    def __init__(self, observed: list[Observed], means: Array, stds: Array, counts: Array) -> None:
        self.criteria = [each.criterion for each in observed]
        self.means, self.stds, self.counts = means, stds, counts
        self.n_objectives = m = sum(not each.is_limit for each in observed)
        self.costs, self.excess = means[:, :m], (means + SAFE * stds)[:, m:].clip(min=0)
        self.sizes = np.array([each.size for each in observed])
        violations = np.log1p(self.excess / self.sizes[m:]).sum(1)
        self.is_eligible = counts & ~self.excess.any(1)
        self.is_feasible = bool(self.is_eligible.any())
        ranks = self.costs[:, 0].copy()
        if m > 1:
            ranks[self.is_eligible] = count_dominators(self.costs[self.is_eligible])
        self.order = np.lexsort([ranks, violations, ~counts])
        n_best = np.count_nonzero(ranks[self.is_eligible] == 0) if m > 1 else 1
        self.best = self.order[: max(n_best, 1)]
        self.front = self.costs[self.best if self.is_feasible else []]

    def reference(self) -> Array:
        """Return the costs from which gains are measured."""
        sizes = self.sizes[: self.n_objectives]
        if not self.is_feasible:  # any feasible run is a gain
            return self.costs.max(0) + sizes
        if self.n_objectives == 1:
            return self.front[0] + sizes
        # A sparse front may be a small part of the true one, so its ends count for more.
        spacing = len(self.front) ** (-1 / (self.n_objectives - 1))
        return self.front.max(0) + SPACINGS_BEYOND * spacing * (np.ptp(self.front, axis=0) + sizes)

    def outskirts(self) -> Outskirts | None:
        """Reach as far past the worst run as the reference lies past the front."""
        if not self.is_feasible:
            return None
        ends, reference = self.front.max(0), self.reference()
        return Outskirts(ends, reference, self.costs.max(0) + reference - ends)


@dataclass
class ImprovementAim(Aim):
    """Improvements take turns to pick their best candidate, each knowing of the picks so far.

    With no improvements left, picks fill the widest gaps between the runs.
    """

    improvements: list[Improvement] = field(default_factory=list)
    scores: list[Array] = field(default_factory=list)
    is_promising: Array = field(default_factory=lambda: np.ones(1, dtype=bool))
    twin: Array | None = None
    embed: Embed = np.asarray

    def choose(self, n_samples: int, usable: Array, pending: Array, evidence: Evidence) -> Array:
        usable = usable * (1 if self.allowed is None else self.allowed)
        is_promising = (usable > 0) & self.is_promising
        if np.count_nonzero(is_promising) >= n_samples:
            usable = usable * is_promising
        free = np.flatnonzero(usable)
        if len(free) <= n_samples:
            return free
        if not self.improvements:
            return free[self._fill_gaps(n_samples, free, usable, np.vstack([evidence.X, pending]))]
        twins = free[:0] if self.twin is None else free[free == len(self.candidates) - 1]
        if len(free) > (most := max(MOST_CANDIDATES, 4 * n_samples)):
            leaders = [free[np.argsort(-scores[free])[:most]] for scores in self.scores]
            free = np.union1d(leaders, twins)
        points, odds = self.candidates[free], np.log(usable[free])
        believers = [
            KrigingBeliever(each, points, odds, pending, n_samples) for each in self.improvements
        ]
        picks: list[int] = np.searchsorted(free, twins).tolist()
        for turn in range(len(picks), n_samples):
            believer = believers[(len(evidence.X) + len(pending) + turn) % len(believers)]
            picks.append(believer.best(picks))
        return free[picks]

    def _fill_gaps(self, n_samples: int, free: Array, usable: Array, runs: Array) -> list[int]:
        U, picks = self.embed(self.candidates[free]), []
        gaps = KDTree(self.embed(runs)).query(U)[0]
        for _ in range(n_samples):
            picks.append(int(np.argmax(gaps * usable[free])))
            gaps = np.minimum(gaps, np.linalg.norm(U - U[picks[-1]], axis=1))
            gaps[picks] = -1
        return picks


class Search(InputGoal):
    """A goal whose answer is among the runs. A subclass names the objectives, and answers."""

    needs_learner = False
    needs_pool = False
    follows_correlation = False
    output_keys: ClassVar = ("output", "outputs", "limits")

    limits: Mapping[str | int, Any] | None = None

    def _objectives(self, outputs: Outputs | None) -> list[Criterion]:
        raise NotImplementedError

    def _answer(self, standing: Standing, evidence: Evidence) -> tuple[Any, str]:
        """Return the answer, and its summary."""
        raise NotImplementedError

    def _criteria(self, outputs: Outputs | None) -> list[Criterion]:
        return self._objectives(outputs) + read_limits(self.limits, outputs)

    def check(self, columns: Columns, outputs: Outputs | None) -> None:
        """Raise if the arguments do not fit the study; ``outputs`` is None until they are known."""
        self._criteria(outputs)
        super().check(columns, outputs)

    def batch_size(self, n_runs: int, n_features: int) -> int:
        """Keep rounds small: a search gains more from each result than a surrogate does."""
        return max(2, n_runs // 24) if n_runs else max(8, 2 * n_features)

    def _aim(self, evidence: Evidence) -> Aim:
        """Give the candidates that may improve on the best runs, and those runs."""
        criteria, space = self._criteria(evidence.outputs), self._space(evidence)
        coordinates = self._coordinates(space, evidence)
        evidence = self._runs_with(costs_of(criteria, evidence.Y), coordinates, evidence)
        if not len(evidence.X):
            return self._explore(evidence)
        X, unit = evidence.X, None if space is None else space.unit_of(evidence.X)
        counts = meets(self.constraint, X, evidence.columns)
        if space is not None and unit is not None:
            counts = counts & space.holds(X, unit)
        elif evidence.in_domain is not None:
            counts = counts & evidence.in_domain
        if not counts.any():
            return self._explore(evidence)

        observed = [Observed(each, X, evidence.Y, evidence.dy) for each in criteria]
        results = np.column_stack([each.costs for each in observed])
        standing = Standing(observed, results, np.zeros_like(results), counts)
        ends = evidence.pool if space is None else space.points(space.box)
        logs = log_coordinates(coordinates, np.vstack([ends, X]))
        # A limit that no run has broken is left alone until one does.
        responses = {
            j: each.everywhere(coordinates, logs, standing.order)
            for j, each in enumerate(observed)
            if not each.is_limit or each.costs.max() > 0
        }

        twin = None
        if space is not None and unit is not None and evidence.may_leave_pool:
            twin = self._twin(standing.best[0], unit, space, coordinates, evidence)
        test, stds = NoiseTest(coordinates(X), twin is not None), np.zeros_like(results)
        means = results.copy()
        for j, response in responses.items():
            means[:, j], stds[:, j] = test.estimate(observed[j], response, standing.best[0])
        if stds.any():
            standing = Standing(observed, means, stds, counts)

        improvements = _improvements(standing, observed, responses, coordinates)
        if space is not None and unit is not None and evidence.may_leave_pool:
            leaders = standing.order[: counts.sum()] if len(standing.best) == 1 else standing.best
            points, allowed = self._candidates(improvements, space, unit[leaders], evidence), None
        else:
            points, allowed = evidence.pool, self._pool_measure(evidence) > 0
        twin = twin if test.wants_twin else None
        if twin is not None:
            points = np.vstack([points[(points != twin).any(1)], twin])
        aim = self._rate(points, improvements, standing, coordinates, evidence)
        aim.allowed, aim.twin = allowed, twin
        if twin is not None:
            aim.is_promising[-1] = True
        aim.answer, aim.summary = self._answer(standing, evidence)
        for message in _doubts(standing, X.shape[1]):
            aim.warn(message)
        return aim

    def _twin(
        self, best: int, unit: Array, space: Space, coordinates: Coordinates, evidence: Evidence
    ) -> Array | None:
        """Return a point all but equal to the best run, if the inputs have one."""
        twin = space.points(twin_of(unit[[best]]))
        step = coordinates(twin) - coordinates(evidence.X[[best]])
        is_twin = 0 < np.sqrt(np.mean(step**2)) < TWIN_DISTANCE
        return twin if is_twin and meets(self.constraint, twin, evidence.columns)[0] else None

    def _candidates(
        self, improvements: list[Improvement], space: Space, best_runs: Array, evidence: Evidence
    ) -> Array:
        inside = partial(meets, self.constraint, columns=evidence.columns)
        everywhere = self._sample(space, evidence.columns, evidence.rng)
        search = PeakSearch(
            space, inside, self.constraint is not None, evidence.will_run, everywhere, evidence.rng
        )
        points = np.vstack([search.run(each, best_runs) for each in improvements])
        return merged(points, np.ones(len(points)))[0]

    def _rate(
        self,
        points: Array,
        improvements: list[Improvement],
        standing: Standing,
        coordinates: Coordinates,
        evidence: Evidence,
    ) -> ImprovementAim:
        """Find each candidate's expected gain, and drop the improvements that have none left."""
        X, is_polishing = evidence.X, len(improvements) > 1
        runs = KDTree(coordinates(X))
        is_repeat = runs.query(coordinates(points), distance_upper_bound=NEAR_REPEAT)[0] < np.inf
        if is_polishing and is_repeat.any():
            least = POLISHED * standing.sizes[0]
            is_repeat[is_repeat] = ~improvements[1].predicts_gain(points[is_repeat], least)
        is_promising = self._is_runnable(points, evidence) & ~is_repeat
        is_open = is_promising & ~among(row_keys(points), row_keys(X))
        scores = [each.score(points) for each in improvements]
        gained = hypervolume(standing.front, standing.reference())
        gains = np.exp(scores) * is_open / (gained or 1.0)
        if is_polishing and gains[1].max() < POLISHED:
            improvements, scores = improvements[:1], scores[:1]
        if standing.is_feasible and gains.max() < POLISHED:
            improvements, scores = [], []
        is_trusted = len(X) >= 5 * (X.shape[1] + 2) and np.ptp(standing.costs, axis=0).any()
        return ImprovementAim(
            points,
            shares(gains.max(0)),
            error=float(gains.max()) if is_trusted and standing.is_feasible else np.inf,
            improvements=improvements,
            scores=scores,
            is_promising=is_promising,
            embed=coordinates,
        )


def _improvements(
    standing: Standing, observed: list[Observed], responses: dict[int, Any], coordinates: Embed
) -> list[Improvement]:
    """Return the improvement over all runs and, for one objective, that near the best run."""
    m, best, X = standing.n_objectives, standing.best[0], observed[0].X
    overall = list(responses.values())
    if m > 1:
        outskirts = standing.outskirts()
        corner = outskirts.farthest if outskirts else standing.reference()
        boxes = Boxes.below(corner, standing.front).largest(MOST_BOXES)
        return [Improvement(overall[:m], overall[m:], boxes, outskirts=outskirts)]

    boxes = Boxes.below(standing.reference(), standing.front)
    offsets = coordinates(X) - coordinates(X[[best]])
    distances, n_features = np.linalg.norm(offsets, axis=1), X.shape[1]
    rows = np.argsort(distances)[: min(6 * n_features + 6, 150)]
    reach = np.sort(distances)[min(n_features + 2, len(X) - 1)] or 1.0
    center = coordinates(X[[best]])
    local = [
        observed[j].near(best, rows, coordinates, response)
        if j == 0 or observed[j].costs[rows].max() > 0
        else response
        for j, response in responses.items()
    ]

    def overshoot(points: Array) -> Array:
        return np.linalg.norm(coordinates(points) - center, axis=1) / reach - 1

    far = near = boxes
    if standing.is_feasible:
        warp, step = overall[0].warp, WORTHWHILE * overall[0].unit
        far = Boxes(boxes.lower, warp.inverse(warp(standing.front) - step))
        near = Boxes(boxes.lower, local[0].warp.inverse(local[0].process.mean(X[[best]])))
    return [
        Improvement(overall[:1], overall[1:], far),
        Improvement(local[:1], local[1:], near, overshoot),
    ]


def _doubts(standing: Standing, n_features: int) -> list[str]:
    """Say where the runs do not support the answer."""
    m, best, n_runs = standing.n_objectives, standing.best[0], len(standing.costs)
    if not standing.is_feasible:
        limits = zip(
            standing.criteria[m:], standing.means[best, m:], standing.excess[best], strict=True
        )
        broken = " and ".join(
            f"{limit.quantity.label} = {limit.value(cost):.6g}, which must be {limit.in_words({})}"
            for limit, cost, excess in limits
            if excess
        )
        margin = " by more than the noise leaves in doubt" * bool(standing.stds[best, m:].any())
        return [
            f"No run meets the limits{margin}. The nearest has {broken}. Spend more runs, widen "
            "the inputs or relax the limits."
        ]
    doubts = []
    for j, objective in enumerate(standing.criteria[:m]):
        costs, label = standing.costs[standing.counts, j], objective.quantity.label
        if len(costs) > 1 and not np.ptp(costs):
            doubts.append(
                f"Every run gave the same {label}, so none is known to be the best. Check that the "
                "simulator reads its inputs, and prints enough digits."
            )
        elif standing.stds[best, j] * SAFE > typical_size(costs - costs.min(), n_features):
            doubts.append(
                f"The noise in {label} hides the differences between the runs, so the choice among "
                "them is largely chance. Spend more runs, or average within each."
            )
    n_latest = max(4, n_runs // 10)
    if n_runs >= max(8, 2 * n_features) + n_latest:
        earlier = standing.costs[:-n_latest][standing.is_eligible[:-n_latest]]
        reference = standing.reference()
        before, now = hypervolume(earlier, reference), hypervolume(standing.front, reference)
        if before < (1 - STILL_GAINING) * now:
            doubts.append(
                f"The last {n_latest} runs brought {1 - before / now:.0%} of all that the search "
                "has gained, so it has not settled. More runs will probably find better."
            )
    return doubts
